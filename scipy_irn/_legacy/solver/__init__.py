"""The opening of a run, the one loop, and the remedies for a stall."""
