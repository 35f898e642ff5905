"""Training through the integrator."""
