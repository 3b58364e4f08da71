"""Sums, products, quotients and loops of realizations, and the states that they leave over.

Start at `connections.py`. It may import `_model` and the layers below it.
"""
