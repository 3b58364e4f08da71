"""What a whole system of any size is like: its norms, margins, encirclements and hidden modes.

Each file puts the three subjects below it together; start at `norms.py`. It may import
`_projection` and the layers below it.
"""
