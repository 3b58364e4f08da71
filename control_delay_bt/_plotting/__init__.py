"""Draws arrays with matplotlib, and computes nothing.

Start at `panels.py`. It may import only `_linalg`.
"""
