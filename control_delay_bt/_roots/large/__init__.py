"""What the structure of a large sparse block tells of its roots, with no projection.

Start at `dissipativity.py`. It may import the bounds and the determinant beside it.
"""
