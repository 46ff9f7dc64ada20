"""What the user wants of a simulator's outputs."""
