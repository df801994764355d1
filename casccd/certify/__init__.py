"""The checker: numeric tubes, verdicts, counterexamples and simulation. It never imports the search's graphs."""
