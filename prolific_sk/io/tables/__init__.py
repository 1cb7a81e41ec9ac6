"""From typed cells to curves: layouts, the design's columns, arms and outcomes."""
