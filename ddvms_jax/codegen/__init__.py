"""A fitted model as plain C, and as a Functional Mock-up Unit (FMU) that wraps it."""
