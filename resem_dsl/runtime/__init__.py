"""Compiling kernels, and running long work."""
