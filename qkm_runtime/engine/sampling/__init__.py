"""Sampling of callers' circuits, for `Sampler.run` and `Engine.sample`. Start at `sampling.py`.

These terms are used throughout:

- A *template* is a circuit with a parameter for each of its angles. *Lifting* turns a caller's
  circuit into a template and *rows* of angles, so that circuits which differ only in their angles
  are transpiled once.
- A *tile* is a patch of the device that runs one row at a time, beside the other tiles. A *pass*
  runs one row on every tile at once.
- A *batch* (`RowBatch`) is the rows of several PUBs that go in one request. It has nothing to do
  with IBM's execution mode, which is written Batch.
- A *copy* of a row is a share of its shots, on a tile of its own. It is no duplicate of a job.
- A *pinned* template is already transpiled for the device, and keeps its gates.
- A tile's *contrast* is the share of a known signal that it keeps, from none (0) to all (1).
"""
