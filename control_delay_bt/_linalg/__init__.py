"""Factorisations, eigenvalues and computing resources. It knows nothing of systems.

Start at `factorisation.py`. It imports no other layer.
"""
