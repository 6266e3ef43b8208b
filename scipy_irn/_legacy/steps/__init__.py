"""Step rules: each advances from a point by one iteration."""
