"""Null distributions: a module for each, behind ``interface.Null``."""
