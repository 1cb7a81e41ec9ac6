"""Builds the optional kernels. Without a C compiler the package installs, and runs on numpy."""

from setuptools import Extension, setup

kernels = Extension(
    "prolific_sk._kernels",
    ["prolific_sk/_kernels.c"],
    extra_compile_args=["-O3", "-Wno-psabi"],
    optional=True,
    py_limited_api=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
