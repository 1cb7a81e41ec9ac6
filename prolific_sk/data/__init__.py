"""The one checked input: the design, the curves, their grid and windows."""
