"""Qiskit's Sampler contract, on the engine: PUBs, jobs and results.

A call takes these steps:

1. `Sampler.run` copies the PUBs into a `SamplerCall` (`pubs.py`), and returns a `SamplerJob`.
2. The job runs in a `RuntimeThread`, which first lets more calls join it.
3. The engine's `Sampling.measure` turns the call's rows into counts.
4. The `SamplerCall` turns the counts into Qiskit's results.

No `Engine` is involved. Each of these owns the next:

- A `Sampler`, its copies and their jobs hold one `SharedRun`, which decides when the run closes.
- That holds a `RuntimeThread`, which has the event loop and the calls in progress.
- That holds a `Sampling`, and the `Runtime` with the journal, the budget and the device.
"""
