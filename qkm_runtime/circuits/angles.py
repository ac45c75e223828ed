"""A temporary home for names that have moved to `templates`."""

from qkm_runtime.circuits.templates import angle_rows, n_angles

__all__ = ["angle_rows", "n_angles"]
