"""The trajectory estimator: states and weights fitted together, with no derivative of the data."""
