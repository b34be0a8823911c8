"""Estimands that are smooth functions of the arms' means, and their intervals."""
