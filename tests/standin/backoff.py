"""Removes the 15 s that the client sleeps over its five retries. Child processes load it alone."""

from urllib3.util import Retry


def install(patch=setattr):
    patch(Retry, "get_backoff_time", lambda _retry: 0)
