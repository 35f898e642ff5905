"""Coordinates that move with the features of a field."""
