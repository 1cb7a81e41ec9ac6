"""Builds the optional kernels. Without a C compiler the package installs, and runs on numpy."""

import sys

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError


class BuildKernels(build_ext):
    """Says what a failed build means. pip shows this only with --verbose."""

    def build_extension(self, ext: Extension) -> None:
        try:
            super().build_extension(ext)
        except (BaseError, CCompilerError):
            print(
                "WARNING: the C kernels of prolific_sk were not built. It will give the same "
                "results, more slowly. To build them, install GCC or Clang and install again.",
                file=sys.stderr,
            )
            raise  # setuptools goes on, as the extension is optional


kernels = Extension(
    "prolific_sk._kernels",
    ["prolific_sk/_kernels.c"],
    extra_compile_args=["-O3", "-Wno-psabi"],
    optional=True,
    py_limited_api=True,
)
setup(
    ext_modules=[kernels],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
