"""Make the tables and figures of Poggiali et al. (arXiv 2212.06691) again, as studies.

`replication` runs the experiments that `tables` and `figures` define, and sets our figures beside
those in `published`. `demo` runs the paper's hardware experiment on one device.
"""
