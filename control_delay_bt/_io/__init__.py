"""MATLAB files: their variables, and the layouts in which those describe a system.

Start at `layouts.py`. It may import `_model` and `_linalg`.
"""
