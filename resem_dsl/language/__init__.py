"""Stages, the designs that they make, and the text form."""
