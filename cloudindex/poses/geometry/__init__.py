"""What is worked out from one cloud: its axes, its spacing, its patches with their normals, and its descriptors."""
