"""Run studies: grids of simulated fits, whose results are kept in a folder.

`spec` turns a study's description into *cells*, one for each run of the grid, with the help of
`methods` and `data_sets`. `runner` finds the cells that `store` does not hold yet, and `workers`
runs them. `tables` writes their medians.
"""

from qkm_runtime.studies.runner import load_labels, load_study, run_study
from qkm_runtime.studies.tables import write_table

__all__ = ["load_labels", "load_study", "run_study", "write_table"]
