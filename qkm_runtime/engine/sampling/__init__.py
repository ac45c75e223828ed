"""Other people's circuits: `Engine.sample` and the Qiskit Sampler."""
