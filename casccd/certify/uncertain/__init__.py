"""The proof for a linear loop over a whole box of uncertain parameters."""
