"""Random streams, compiled kernels, and the search for acceptable draws."""
