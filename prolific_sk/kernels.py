"""The compiled C kernels, if they could be built. Without them, numpy gives the same results."""

import importlib
from types import ModuleType

compiled: ModuleType | None
try:
    compiled = importlib.import_module("prolific_sk._kernels")
except ImportError:
    compiled = None


def status() -> str:
    """A few words to follow "C kernels:" in a list of versions."""
    return "not built (numpy is used, which is slower)" if compiled is None else "built"
