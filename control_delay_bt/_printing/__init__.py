"""Systems as formulas, in plain text and in LaTeX.

Start at `description.py`. It may import `_algebra` and the layers below it.
"""
