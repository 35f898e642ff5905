"""Several runs: listed in a table, or held in one file."""
