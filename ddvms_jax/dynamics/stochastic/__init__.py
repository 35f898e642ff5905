"""Ensembles: how their members differ, and how they are run."""
