"""Fits a stable model to a frequency response: minimax refinement, and fits on a band.

Start at `minimax.py`. It may import `_frequency` and the layers below it.
"""
