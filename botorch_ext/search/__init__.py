"""What methods are made of, each piece once. Internal."""
