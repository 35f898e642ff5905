"""Ways to fit a model: closures, memory and noise."""
