"""Where pickles from release 0.1.0 look for `QKMeans`."""

from qkm_runtime.runs.estimator import QKMeans as QKMeans
