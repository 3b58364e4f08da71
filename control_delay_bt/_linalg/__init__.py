"""Factorisations, subspaces and computing resources. Knows nothing of systems."""
