"""Keeps tests off the network. Child processes load this file alone, so it imports only stdlib."""

import functools
import ipaddress
import socket

# A worker thread can lose the exception, so attempts are also listed for the test to fail on.
blocked_hosts = []


class NetworkBlocked(BaseException):
    """Not an Exception, because the client swallows those in places."""


def check_host(host):
    """Raise unless the host is this machine's loopback."""
    if not _is_loopback(host.decode() if isinstance(host, bytes) else host):
        blocked_hosts.append(host)
        raise NetworkBlocked(f"tests may only reach loopback, not {host!r}")


def _is_loopback(host):
    if host in (None, "", "localhost"):
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    return address.is_loopback or address.is_unspecified


def _looked_up_host(host, *_args, **_kwargs):
    return host[0] if isinstance(host, tuple) else host


def _peer_host(sock, *args):
    address = args[-1] if args else None
    is_internet = sock.family in (socket.AF_INET, socket.AF_INET6)
    return address[0] if is_internet and isinstance(address, tuple) else None


def guarded(function, host_of):
    """Wrap a function so that the host among its arguments is checked before it runs."""

    @functools.wraps(function)
    def checked(*args, **kwargs):
        check_host(host_of(*args, **kwargs))
        return function(*args, **kwargs)

    return checked


def install(patch=setattr):
    # An audit hook would be too late: connect() resolves a name before it raises its event.
    for name in ("connect", "connect_ex", "sendto", "sendmsg"):
        patch(socket.socket, name, guarded(getattr(socket.socket, name), _peer_host))
    for name in (
        "getaddrinfo",
        "getnameinfo",
        "gethostbyname",
        "gethostbyname_ex",
        "gethostbyaddr",
    ):
        patch(socket, name, guarded(getattr(socket, name), _looked_up_host))
