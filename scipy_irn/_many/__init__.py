"""Many small, independent problems at once."""
