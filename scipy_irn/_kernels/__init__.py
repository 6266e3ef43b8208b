"""Compiled kernels, and the means to compile the rest of an iteration."""
