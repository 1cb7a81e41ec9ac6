"""The tests: their statistics, their nulls, and the two-stage rule."""
