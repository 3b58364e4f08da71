"""The scalar factors of a delayed matrix: lumped delays, and polynomial kernels on a span.

Start at `lags.py`. It may import `_linalg`.
"""
