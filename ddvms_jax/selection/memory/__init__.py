"""Models with memory meet the best one without, under the same validator and the same rule."""
