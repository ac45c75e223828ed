"""Where pickles from release 0.1.0 look for `DeltaKMeans`."""

from qkm_runtime.runs.delta import DeltaKMeans as DeltaKMeans
