"""A temporary name for `strategy`."""

from qkm_runtime.clustering.margins.strategy import open_margin_strategy

__all__ = ["open_margin_strategy"]
