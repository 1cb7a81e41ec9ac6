"""Power and sample size, by running the real test on simulated trials."""
