"""What a whole system is like: norms, margins, zeros, stable delays, hidden modes.

Each file puts the three subjects below it together; start at `norms.py`. It may import
`_projection` and the layers below it.
"""
