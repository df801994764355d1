"""Model files: finding and running them, their knobs and helpers, and the template of a new one."""
