"""From snapshots to the frames in which their features stand still, and to coefficients there."""
