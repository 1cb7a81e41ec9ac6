"""The matrix of curves: checking it, reading it in chunks, and filling its gaps."""
