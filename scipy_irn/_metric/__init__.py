"""The run's best inverse Hessian. Nothing else knows the size of a variable."""
