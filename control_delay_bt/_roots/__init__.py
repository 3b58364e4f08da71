"""Counts, locates and refines characteristic roots, and proves stability.

Start at `spectrum.py`, which splits a system into blocks; `block.py` treats one block. It may
import `_algebra` and the layers below it.
"""
