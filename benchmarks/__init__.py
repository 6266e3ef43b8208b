"""Benchmarks of scipy_irn against its peers. Run ``python -m benchmarks --help``."""
