"""Closure forms, regularisation paths, constraints, and the split into scales."""
