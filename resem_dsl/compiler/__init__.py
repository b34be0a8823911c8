"""Checks, lowering, and binding a lowered design to a population."""
