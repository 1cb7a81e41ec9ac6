"""The permutation engine, the assignments that it draws, and adjustments for multiplicity."""
