"""What a problem compiles to: the closed loop, its limits as faces, its tape, its kind, and its numbers at a design."""
