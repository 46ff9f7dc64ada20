"""The solver of `AdditiveGlobalLocalGP`."""
