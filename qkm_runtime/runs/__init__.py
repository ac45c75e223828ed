"""The estimators, and a fit on an engine: its folder, checkpoints, budget share and plan."""
