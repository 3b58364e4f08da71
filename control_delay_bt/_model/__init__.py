"""Delayed matrices, the system class, its constructors and its algebra."""
