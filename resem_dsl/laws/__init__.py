"""The constrained Gaussian and the limit law."""
