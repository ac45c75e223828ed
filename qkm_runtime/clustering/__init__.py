"""The algorithm alone: k-means whose labels come from counts that a `Meter` supplies."""
