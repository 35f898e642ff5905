"""The paper's recipes: the Galerkin model, with a closure for two scales or for three."""
