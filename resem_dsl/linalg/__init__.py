"""Linear algebra on covariates: whitening, bases and sums within groups."""
