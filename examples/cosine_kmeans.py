"""
Cosine k-means on text embeddings
=================================

Only the direction of a text embedding has a meaning, and its length has none. With
``update="spherical"``, records are compared by their cosine, and the centres stay on the unit
sphere. The embeddings here are made up, and the figure shows them scaled to unit length.
"""

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize

from qkm_runtime import QKMeans
from qkm_runtime.reports import plot_clusters

# Each embedding points near one of four topics, and its length means nothing.
rng = np.random.default_rng(0)
topics = rng.integers(4, size=300)
X = rng.normal(size=(4, 64))[topics] + rng.normal(size=(300, 64))
X *= rng.lognormal(size=(300, 1))
model = QKMeans(4, update="spherical", n_init=3, backend="fake_kingston", random_state=0)

if __name__ == "__main__":
    summary = model.fit(X).summary()
    print(summary["verdict"])
    print(summary["comparator"], summary["usage"])
    print(
        f"Adjusted Rand index against the topics: {adjusted_rand_score(topics, model.labels_):.3f}"
    )
    plot_clusters(normalize(X), model).figure.savefig("cosine_kmeans.png")
