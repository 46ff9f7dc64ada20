"""BoTorch's model contract, which the five models inherit."""
