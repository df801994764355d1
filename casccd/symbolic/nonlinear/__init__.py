"""The graphs that the search for a nonlinear design runs on."""
