"""A table bound to a design: its units, their groups and their encoded covariates."""
