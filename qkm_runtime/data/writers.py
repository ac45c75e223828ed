"""The former home of `delimited_bytes`."""

from qkm_runtime.data.output import delimited_bytes

__all__ = ["delimited_bytes"]
