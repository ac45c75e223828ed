"""Requests to jobs and back: layouts, packing, retries, budget and journal."""
