"""Whether a run is over: the tests for success, the diagnosis of a stall, and the messages."""
