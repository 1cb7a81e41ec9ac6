"""``PointwiseTest``: the unsmoothed effect at each position or on each day."""
