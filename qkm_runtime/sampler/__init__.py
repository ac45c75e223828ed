"""Qiskit's Sampler contract, on the engine: PUBs, jobs and results.

A call takes these steps:

1. `Sampler.run` copies the PUBs into a `SamplerCall` (`pubs.py`), and returns a `SamplerJob`.
2. The job runs in the thread of a `BackgroundEngine`, which first lets more calls join it.
3. The engine's `Sampling.measure` turns the call's rows into counts.
4. The `SamplerCall` turns the counts into Qiskit's results.
"""
