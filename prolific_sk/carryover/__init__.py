"""The test of carryover: exact on washout periods, and approximate from the crossover model."""
