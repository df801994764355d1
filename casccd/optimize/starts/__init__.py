"""Where searches begin, one local search from each start, and where those run."""
