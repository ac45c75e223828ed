"""Simulators as devices, with their noise."""
