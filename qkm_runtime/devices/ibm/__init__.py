"""Run circuits on IBM's devices, through the Qiskit Runtime client."""
