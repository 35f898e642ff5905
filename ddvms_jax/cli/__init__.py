"""The `ddvms` command: argument parsing and printing only."""
