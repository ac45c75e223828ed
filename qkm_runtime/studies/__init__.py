"""Grids of simulated fits."""

from qkm_runtime.studies.runner import load_study, run_study

__all__ = ["load_study", "run_study"]
