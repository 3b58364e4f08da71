"""Building systems: the class, its constructors, block diagrams and files.

Start at `system.py`. It may import `_api.analysis`, whose functions are also its methods.
"""
