"""The queue, which packs the requests of concurrent callers into shared jobs.

`requests` defines the terms, `packing` fills one job, and `dispatcher` runs the queue.
"""
