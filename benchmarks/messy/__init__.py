"""Messy studies over the whole language, compared with R and checked for coverage."""
