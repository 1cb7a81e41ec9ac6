"""Spline bases, and the smoothers built on them."""
