"""Comparators: each one's circuit, angles and reading. Nothing here knows of a backend."""
