"""Chebyshev and Pade models. They share no kernel with the reduction that they check."""
