"""
Anomaly scores from measured distances
======================================

A model of ordinary events can find unusual ones, because those lie far from its centres. This
script follows a search for new physics in particle collisions (arXiv 2301.10780). It fits two
centres to ordinary events, and moves each centre to its cluster's median, which outliers hardly
shift. An event's score is then the sum of its squared distances to both centres.

``transform`` measures those distances with circuits. The ROC curve shows how well the scores tell
anomalies from ordinary events, with exact distances for comparison. The events are made up.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import pairwise_distances, roc_auc_score, roc_curve

from qkm_runtime import QKMeans

rng = np.random.default_rng(0)
N_FEATURES = 8
kinds = rng.normal(size=(2, N_FEATURES))


def make_events(n_events, spread):
    """Draw events of two kinds, with heavy tails."""
    scatter = rng.standard_t(8, size=(n_events, N_FEATURES))
    return kinds[rng.integers(2, size=n_events)] + spread * scatter


training = make_events(400, spread=0.5)
events = np.vstack([make_events(500, spread=0.5), make_events(500, spread=1.2)])
is_anomaly = np.repeat([False, True], 500)

model = QKMeans(2, update="median", backend="fake_kingston", random_state=0).fit(training)
scores = {
    "measured": np.sum(model.transform(events) ** 2, axis=1),
    "exact": np.sum(pairwise_distances(events, model.cluster_centers_) ** 2, axis=1),
}
print(f"The fit took {model.summary()['usage']['qpu_seconds']:.0f} QPU seconds.")
print(f"The distances took {model.prediction_usage_['qpu_seconds']:.0f} QPU seconds.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
bins = np.histogram_bin_edges(scores["measured"], 60)
left.hist(scores["measured"][~is_anomaly], bins, alpha=0.6, label="ordinary")
left.hist(scores["measured"][is_anomaly], bins, alpha=0.6, label="anomalies")
left.set(xlabel="measured score", ylabel="events")
left.legend()
for (name, score), line_style in zip(scores.items(), ["-", "--"], strict=True):
    false_positives, true_positives, _ = roc_curve(is_anomaly, score)
    area = roc_auc_score(is_anomaly, score)
    right.plot(false_positives, true_positives, line_style, label=f"{name}: area {area:.1%}")
right.set(xlabel="share of ordinary events flagged", ylabel="share of anomalies flagged")
right.legend(title="Distances")
figure.savefig("anomaly_scores.png")
