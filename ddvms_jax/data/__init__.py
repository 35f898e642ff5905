"""Snapshots, the HDF5 formats, readers and exporters."""
