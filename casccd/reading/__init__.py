"""Text, rows, numbers and units as people and their programs write them. Recordings and catalogues share it."""
