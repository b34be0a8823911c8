"""Randomization tests."""
