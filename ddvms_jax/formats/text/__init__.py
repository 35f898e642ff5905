"""Tables of numbers, as solvers, instruments, spreadsheets and people write them."""
