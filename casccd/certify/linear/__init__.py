"""The exact tube of a linear loop."""
