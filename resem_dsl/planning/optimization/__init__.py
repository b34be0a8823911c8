"""Whole numbers for a design's symbols: the best within a budget, or the cheapest with a power."""
