"""Estimators of the maps in `dynamics.memory`."""
