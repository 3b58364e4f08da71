"""Chebyshev and Pade models. They share no kernel with the reduction that they check.

Start at `substitution.py`. It may import `_algebra` and the layers below it.
"""
