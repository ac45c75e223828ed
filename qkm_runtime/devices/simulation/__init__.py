"""Simulate devices and their noise, one tile at a time."""
