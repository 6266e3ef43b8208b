"""The local model of f, and the steps that it offers."""
