"""Inner products, POD, Galerkin projection and closure targets."""
