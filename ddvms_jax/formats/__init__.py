"""Other programs' files: readers by family, the one step that aligns them, and the exporters."""
