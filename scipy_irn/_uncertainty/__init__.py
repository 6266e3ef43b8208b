"""Errors, intervals, profiles and contours of a fit that has been made."""
