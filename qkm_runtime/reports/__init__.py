"""Plots of runs and studies. Each takes a matplotlib `ax`, or makes one, and returns it."""

from typing import TYPE_CHECKING

from qkm_runtime.utils.imports import lazy_exports

if TYPE_CHECKING:
    from qkm_runtime.reports.device_map import plot_tiles
    from qkm_runtime.reports.fit_plots import plot_convergence, plot_ledger
    from qkm_runtime.reports.scatter import plot_clusters
    from qkm_runtime.reports.study_plots import plot_study
    from qkm_runtime.reports.timeline import plot_timeline
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "device_map": ["plot_tiles"],
            "fit_plots": ["plot_convergence", "plot_ledger"],
            "scatter": ["plot_clusters"],
            "study_plots": ["plot_study"],
            "timeline": ["plot_timeline"],
        },
    )

__all__ = [
    "plot_clusters",
    "plot_convergence",
    "plot_ledger",
    "plot_study",
    "plot_tiles",
    "plot_timeline",
]
