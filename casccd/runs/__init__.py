"""Single trajectories: simulation, and the adversary. A mistake here can lose a design, and never makes a proof."""
