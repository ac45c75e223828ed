"""Re-export `overview_figure` for now; it is in `study_report`."""

from qkm_runtime.reports.study_report import overview_figure

__all__ = ["overview_figure"]
