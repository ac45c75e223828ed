"""Compiling: from a caller's circuit to its transpiled form and its tiles, cached."""
