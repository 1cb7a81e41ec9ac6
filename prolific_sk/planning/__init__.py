"""Power and sample size for the next trial."""
