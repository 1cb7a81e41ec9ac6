"""Planned contrasts of the arms, and the effect in subgroups."""
