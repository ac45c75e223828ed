"""Comparators: the circuits that tell how alike a record and a centroid are.

A comparator's gates never depend on the data, and only its angles do. So it is transpiled once,
and each comparison is one *row* of values for its parameters. Nothing here knows of a backend.

- `comparator` defines what a comparator is, and `catalogue` lists the built-in ones by name.
  `outcomes` checks and weighs the outcomes that one names.
- `hadamard`, `swap`, `inversion` and `one_qubit` are the built-in ones, and `feature_map` makes
  one from a user's feature map. `reversal` checks a custom one for a common mistake.
- `shape` and `templates` describe and build the paper's circuits, which may hold many vectors.
- `state_preparation` has the gates that load a vector, and `tallies` sorts the measured outcomes.
"""
