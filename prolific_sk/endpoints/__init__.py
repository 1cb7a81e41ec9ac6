"""Tests that rest on the linear crossover model: of a summary, a margin, or each time."""
