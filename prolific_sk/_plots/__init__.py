"""The displays, in scikit-learn's manner."""
