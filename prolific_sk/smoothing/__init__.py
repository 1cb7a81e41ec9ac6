"""Grids, spline bases, and the smoothers built on them."""
