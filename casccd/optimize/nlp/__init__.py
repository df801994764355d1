"""The nonlinear program, and IPOPT's stages on it."""
