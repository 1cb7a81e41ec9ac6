"""The compiled kernels, if they could be built. Each has a numpy twin that gives its result."""

import importlib
from typing import Any

try:
    compiled: Any = importlib.import_module("prolific_sk._kernels")
except ImportError:
    compiled = None
