"""Re-export what has moved to `inlining.py`."""

from qkm_runtime.engine.compiling.inlining import loads_states, with_states_written_out

__all__ = ["loads_states", "with_states_written_out"]
