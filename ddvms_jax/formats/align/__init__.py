"""From what readers find to snapshots: times, names and points are matched here, for all."""
