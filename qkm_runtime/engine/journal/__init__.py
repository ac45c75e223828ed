"""The journal: a run's database, and what the run has cost."""
