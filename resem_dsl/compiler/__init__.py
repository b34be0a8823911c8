"""Checks, and the lowering of a design to a program."""
