"""What every node of a design is made of: names, numbers, symbols and covariates."""
