"""Draws iris-kingston.png: the README's fit, and the tiles that measured it."""

from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.datasets import load_iris
from sklearn.preprocessing import StandardScaler

from qkm_runtime import QKMeans
from qkm_runtime.reports import plot_clusters, plot_tiles

X = StandardScaler().fit_transform(load_iris().data)
model = QKMeans(3, backend="fake_kingston", random_state=0).fit(X)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
plot_clusters(X, model, ax=left)
plot_tiles(model, ax=right)
figure.savefig(Path(__file__).with_name("iris-kingston.png"), dpi=100)
