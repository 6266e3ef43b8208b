"""The one loop, and the tests that end it."""
