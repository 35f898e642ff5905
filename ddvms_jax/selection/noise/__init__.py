"""Whether a model takes noise, and how much: by the score of its ensembles, and its climate."""
