"""The search among choices and parts: branching on the continuous relaxation."""
