"""Matching a finished study's table to its design."""
