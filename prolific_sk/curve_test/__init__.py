"""The PROLIFIC test and its competitor: their statistics, nulls and two-stage rule."""
