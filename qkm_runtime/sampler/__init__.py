"""Qiskit's Sampler contract, on the engine: PUBs, jobs and results."""
