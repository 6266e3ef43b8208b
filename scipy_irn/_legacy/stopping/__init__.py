"""Whether a run is over: evidence is gathered, and a pure function of it gives the verdict."""
