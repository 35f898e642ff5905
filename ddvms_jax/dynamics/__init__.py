"""Reduced operators as equinox modules, steppers, and integration."""
