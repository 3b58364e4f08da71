"""Time responses with exact delays."""
