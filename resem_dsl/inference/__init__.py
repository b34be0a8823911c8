"""Estimates, intervals and randomization tests."""
