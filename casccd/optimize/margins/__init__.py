"""A `StabilityMargin` in the search."""
