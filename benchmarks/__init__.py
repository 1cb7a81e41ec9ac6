"""Studies of size, power and speed. Run one with ``python -m benchmarks.NAME``."""
