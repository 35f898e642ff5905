"""Fill the missing values of snapshots, by whichever method best recovers known ones."""
