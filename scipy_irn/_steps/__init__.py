"""The solver loop, the line search, and the step rules."""
