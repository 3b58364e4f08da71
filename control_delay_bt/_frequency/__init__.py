"""The response of a normal form along the axis: grids, peaks, H2, phase and crossings.

Start at `peak.py`. It may import `_roots` and the layers below it.
"""
