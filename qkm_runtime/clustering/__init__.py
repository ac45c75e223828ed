"""k-means whose labels come from measured counts."""
