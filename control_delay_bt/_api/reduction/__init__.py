"""Reduced models, designs on them, and the dense models that check them.

Start at `balred.py`. It may import `_api.models` and `_api.analysis`.
"""
