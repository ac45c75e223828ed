"""The paper's strategy (1:1, 1:k and M:k): measure each record's distance to every centroid."""
