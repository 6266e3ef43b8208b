"""Compiled kernels: float64 arrays in, numbers out, nothing allocated."""
