"""The fitted model: its methods, its record, and its file."""
