"""The user's functions: counted, checked and differenced."""
