"""The spline mixed model of one projection."""
