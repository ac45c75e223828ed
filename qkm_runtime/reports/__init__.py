"""Plot runs and studies. Each function takes a matplotlib `ax`, or makes one, and returns it.

The other modules of this package make the terminal's tables and the HTML reports. The plots are
imported on first use, so that commands which only print a table need not load matplotlib.
"""

from typing import TYPE_CHECKING

from qkm_runtime.utils.imports import lazy_exports

if TYPE_CHECKING:
    from qkm_runtime.reports.fit_plots import (
        plot_convergence,
        plot_ledger,
        plot_tiles,
        plot_timeline,
    )
    from qkm_runtime.reports.scatter import plot_clusters
    from qkm_runtime.reports.study_plots import plot_study
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "fit_plots": ["plot_convergence", "plot_ledger", "plot_tiles", "plot_timeline"],
            "scatter": ["plot_clusters"],
            "study_plots": ["plot_study"],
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
