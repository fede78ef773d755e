"""The pose of one pair of clouds: what may move, the rotations to start from, and their refinement."""
