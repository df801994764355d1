"""Nominal and min-max co-design, for comparison."""
