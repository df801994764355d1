"""Stability margins: of one loop by level sets, and over a box of parameters by enclosures."""
