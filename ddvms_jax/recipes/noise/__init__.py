"""A noise term, and the doubt of the weights, from what a model misses in one tick."""
