"""Hybrid quantum k-means on IBM quantum devices and their Aer noise models."""

__version__ = "0.1.0"
