"""A fitted model put to work: linearisation, estimation from sensors, and their placement."""
