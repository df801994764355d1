"""The checker of a nonlinear loop."""
