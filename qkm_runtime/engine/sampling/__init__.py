"""Other people's circuits: from their rows to batches on tiles, and back."""
