"""A review of the data without their arms, and the checks that every analysis runs too."""
