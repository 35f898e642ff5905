"""Folds, windows, scores, pruning and the rule. It knows a model only by its recipe."""
