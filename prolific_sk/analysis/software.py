"""The versions of the software that an analysis's numbers depend on."""

import platform
from importlib.metadata import version

from prolific_sk import kernels
from prolific_sk.version import __version__


def software_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "pandas")}
    ours = {"prolific_sk": __version__, "C kernels": kernels.status()}
    return ours | {"python": platform.python_version()} | libraries
