"""Delayed matrices, realizations, their algebra and their normal form.

Start at `realization.py`. It may import only `_linalg`.
"""
