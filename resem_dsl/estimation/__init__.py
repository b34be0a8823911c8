"""Estimates, their variances and their intervals."""
