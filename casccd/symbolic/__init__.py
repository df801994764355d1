"""CasADi graphs: the zero-order hold, the generator recursion, smoothed supports and enclosures."""
