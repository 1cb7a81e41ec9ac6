"""Questions about one trial. Each has its estimator, its tables and its sentences here."""
