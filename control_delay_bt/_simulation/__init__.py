"""Time responses, by collocation with error control, and the metrics of a step response.

Start at `responses.py`. It may import `_properties` and the layers below it.
"""
