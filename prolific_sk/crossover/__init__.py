"""The crossover model: subject, period, arms, carryover and covariates, for any outcome."""
