"""The former core, on which constraints, least squares and compiled batches still run."""
