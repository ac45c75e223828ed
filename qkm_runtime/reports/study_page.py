"""Re-export `study_page` for now; it is in `study_report`."""

from qkm_runtime.reports.study_report import study_page

__all__ = ["study_page"]
