"""The PROLIFIC test for crossover trials whose outcome is a curve."""

import importlib
import importlib.util
from typing import Any

import lazy_loader

from prolific_sk import old_paths

old_paths.install()

# Names are imported on first use, so that `prolific --help` does not wait for scikit-learn.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if (
        name not in __all__
        and name.isidentifier()
        and importlib.util.find_spec(f".{name}", __name__)
    ):
        return importlib.import_module(f".{name}", __name__)
    return _public(name)
