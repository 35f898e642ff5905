"""Ridge paths and iterations that several fits share."""
