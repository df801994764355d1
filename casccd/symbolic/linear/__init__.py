"""The smoothed tube of a linear loop, with or without uncertain parameters."""
