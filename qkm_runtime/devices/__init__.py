"""One small protocol for whatever runs circuits, with Aer and IBM behind it."""
