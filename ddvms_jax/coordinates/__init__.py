"""Maps between full states and the few coefficients that the dynamics move."""
