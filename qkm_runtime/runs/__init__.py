"""The estimators, and a fit on a runtime: its folder, checkpoints, budget share and plan.

A call of `QKMeans.fit` becomes a `Problem`, which says what to cluster, and a `RunConfig`, which
says where. `fit.py` stores the problem in the run's journal, and runs the k-means loop of
`clustering` with an `EngineMeter`, which turns the loop's vectors into the engine's requests.
"""
