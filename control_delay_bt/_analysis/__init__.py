"""Roots, stability, norms, margins and frequency grids."""
