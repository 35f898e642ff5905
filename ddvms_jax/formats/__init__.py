"""Other programs' files: one module for each format, the exporters, and `load_snapshots`."""
