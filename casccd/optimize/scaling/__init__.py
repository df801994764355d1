"""The loop in units where every variable, limit and cost is near 1."""
