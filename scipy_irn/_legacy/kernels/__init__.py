"""numba functions of arrays. They never call Python, and nothing else in the solver is compiled."""
