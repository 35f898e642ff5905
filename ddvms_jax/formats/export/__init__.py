"""Snapshots, modes and ensembles, written for other programs."""
