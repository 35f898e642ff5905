"""Models with memory: maps from one sample to the next, whose state holds something of the past."""
