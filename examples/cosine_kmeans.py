"""Cluster made-up text embeddings by their cosine, with centres that stay on the unit sphere."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import QKMeans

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
