"""Re-export `qubit_places` for now; it is in `fit_plots`."""

from qkm_runtime.reports.fit_plots import qubit_places

__all__ = ["qubit_places"]
