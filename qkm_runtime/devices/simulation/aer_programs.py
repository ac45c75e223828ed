"""Re-export what has moved to `template.py`."""

from qkm_runtime.devices.simulation.template import aer_program, run_programs

__all__ = ["aer_program", "run_programs"]
