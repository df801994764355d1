"""The checker of loops that switch: clips, the modes of a plant, and MPC."""
