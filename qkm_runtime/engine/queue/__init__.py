"""The queue: callers' requests, and packing them into jobs."""
