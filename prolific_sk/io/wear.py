"""Where release 0.1.0 kept ``find_non_wear``."""

from prolific_sk.io.timeline.wear import find_non_wear

__all__ = ["find_non_wear"]
