"""The paper's circuits as templates, their angle rows, and their outcomes. Pure functions."""
