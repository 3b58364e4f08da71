"""Delayed matrices, realizations, their values and their normal form.

Start at `realization.py`. It may import only `_kernels` and `_linalg`.
"""
