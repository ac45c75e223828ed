"""Removes the client's waits that mean nothing on loopback. Child processes load it alone."""

from ssl import SSLContext

from urllib3.util import Retry


def install(patch=setattr):
    # The client sleeps 15 s over its five retries.
    patch(Retry, "get_backoff_time", lambda _retry: 0)
    # It reads every root certificate twice for each login, and the stand-in speaks plain HTTP.
    patch(SSLContext, "load_verify_locations", lambda *_, **__: None)
