"""The proof of a sampled linear loop, redone in ball arithmetic so that rounding errors are bounded too."""
