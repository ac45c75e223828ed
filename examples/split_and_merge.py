"""
Split and merge on a grid of clusters
=====================================

With many clusters, k-means often ends in a poor local optimum: two centroids share one cluster,
while another centroid lies between two clusters. The default method can leave such an optimum. It
merges two clusters, splits a third, and keeps the move if the sum of squared distances (SSE) falls.
The move is a classical step, but the labels are still measured.

Both fits below start from the same random records, which is a poor start on purpose.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_blobs

from qkm_runtime import QKMeans

grid = [(x, y) for x in range(4) for y in range(4)]
X, _ = make_blobs(800, centers=grid, cluster_std=0.12, random_state=0)

figure, panels = plt.subplots(1, 2, figsize=(9, 4.8), layout="constrained")
for ax, split_merge in zip(panels, [False, True], strict=True):
    model = QKMeans(
        len(grid), init="random", split_merge=split_merge, backend="fake_kingston", random_state=0
    )
    summary = model.fit(X).summary()
    kept_moves = sum(move["kept"] for move in summary["moves"])
    print(
        f"split_merge={split_merge}: SSE {model.inertia_:.1f} after {kept_moves} moves, "
        f"for {summary['usage']['qpu_seconds']:.0f} QPU seconds"
    )
    ax.scatter(*X.T, c=model.labels_, cmap="tab20", s=8)
    ax.scatter(*model.cluster_centers_.T, c="black", marker="x")
    ax.set(title=f"split_merge={split_merge}: SSE {model.inertia_:.1f}", aspect="equal")
    ax.set(xticks=[], yticks=[])
figure.savefig("split_and_merge.png")
