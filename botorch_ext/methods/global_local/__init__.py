"""The methods of Meng (2017), on the additive global and local model."""
