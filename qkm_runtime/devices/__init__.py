"""Run circuits on Aer or on IBM's devices, behind one small protocol.

Three terms recur in this package. A *narrow* circuit has only the qubits that it uses, numbered
from 0. A *tile* is a patch of the device that can run such a circuit beside other copies of it. A
*row* is one set of values for the circuit's parameters.
"""
