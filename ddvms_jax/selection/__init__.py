"""Scores, and the pruned, batched search for the best closure."""
