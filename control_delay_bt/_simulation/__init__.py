"""Time responses, by collocation with error control.

Start at `responses.py`. It may import `_properties` and the layers below it.
"""
