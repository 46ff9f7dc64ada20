"""Estimating parameters: the general search, and the quicker ones of particular models."""
