"""All that knows scipy: arguments, options, callbacks and the result."""
