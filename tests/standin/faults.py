"""Faults between the client and the service.

An action takes the request and a function that has the service handle it. It returns the reply,
or None to drop the connection.
"""

import math
import random
import threading
from dataclasses import dataclass
from http.client import responses

from .messages import Reply, error_reply
from .routes import API_ROUTES, HANDLERS


@dataclass
class Rule:
    name: str
    routes: frozenset
    action: object
    times: float
    skip: int
    fired: int = 0

    def claims(self, request):
        if request.route not in self.routes or self.fired >= self.times:
            return False
        if self.skip:
            self.skip -= 1
            return False
        self.fired += 1
        return True


def _route_names(route):
    if route == "any":
        return API_ROUTES
    names = frozenset([route] if isinstance(route, str) else route)
    if unknown := names - HANDLERS.keys():
        raise ValueError(f"unknown routes {sorted(unknown)}; choose from {sorted(HANDLERS)}")
    return names


def _http(status, code=None, retry_after=None, message=None):
    reply = error_reply(status, message or responses.get(status, "Error"), code)
    if retry_after is not None:
        reply.headers["Retry-After"] = retry_after
    return lambda _request, _handle: reply


def _drop(_request, _handle):
    return None


def _empty(_request, handle):
    # Only the body is lost: a 200 for a cancel that never happened would be a lie, not a fault.
    return Reply(handle().status)


def _accept_then(action):
    def accept(request, handle):
        reply = handle()
        return action(request, lambda: reply)

    return accept


_RANDOM_ACTIONS = {
    **{f"http {status}": _http(status) for status in (429, 500, 502, 503)},
    "accept then http 502": _accept_then(_http(502)),
    "accept then drop": _accept_then(_drop),
    "drop": _drop,
    "empty": _empty,
}


class Faults:
    """Faults on one route take turns, in the order they were added. Hooks fire alongside them.

    Each method that adds one returns its Rule, whose `fired` counts the requests it met.
    """

    def __init__(self):
        self._lock = threading.Lock()
        self._faults, self._before, self._after = [], [], []
        self._stall_ended = threading.Event()
        self._closed = False

    def http(self, route, status, *, code=None, retry_after=None, message=None, **when):
        action = _http(status, code, retry_after, message)
        return self._add(self._faults, f"http {status}", route, action, **when)

    def accept_then_http(self, route, status=502, **when):
        action = _accept_then(_http(status))
        return self._add(self._faults, f"accept then http {status}", route, action, **when)

    def drop(self, route, **when):
        return self._add(self._faults, "drop", route, _drop, **when)

    def accept_then_drop(self, route, **when):
        return self._add(self._faults, "accept then drop", route, _accept_then(_drop), **when)

    def empty(self, route, **when):
        return self._add(self._faults, "empty", route, _empty, **when)

    def stall(self, route, **when):
        """Leave the request unhandled until `release_stalls()`."""
        return self._add(self._faults, "stall", route, self._stall(), **when)

    def accept_then_stall(self, route, **when):
        action = _accept_then(self._stall())
        return self._add(self._faults, "accept then stall", route, action, **when)

    def before(self, route, callback, **when):
        """Call `callback(request)` first. The request is still handled, unless also dropped."""
        return self._add(self._before, "before", route, callback, **when)

    def after(self, route, callback, **when):
        """Call `callback(request)` once the request is handled, before the reply is sent."""
        return self._add(self._after, "after", route, callback, **when)

    def random(self, share, seed=0, route="any"):
        """Hit this share of the requests with any fault but a stall. Add it after other faults."""
        # A stream for each route, so that the number of polls cannot shift the submits' faults.
        streams = {name: random.Random(f"{seed} {name}") for name in _route_names(route)}

        def action(request, handle):
            rng = streams[request.route]
            request.fault = rng.choice(list(_RANDOM_ACTIONS)) if rng.random() < share else None
            return _RANDOM_ACTIONS[request.fault](request, handle) if request.fault else handle()

        return self._add(self._faults, "random", route, action, times=None)

    def release_stalls(self):
        """End the stalls added so far; their requests go on as usual."""
        ended, self._stall_ended = self._stall_ended, threading.Event()
        ended.set()

    def clear(self):
        with self._lock:
            self._faults, self._before, self._after = [], [], []
        self.release_stalls()

    def close(self):
        self._closed = True
        self.clear()

    def apply(self, request, handle):
        with self._lock:
            before = [rule for rule in self._before if rule.claims(request)]
            after = [rule for rule in self._after if rule.claims(request)]
            fault = next((rule for rule in self._faults if rule.claims(request)), None)
        request.fault = fault.name if fault else None
        for hook in before:
            hook.action(request)
        reply = fault.action(request, handle) if fault else handle()
        for hook in after:
            hook.action(request)
        return reply

    def _add(self, rules, name, route, action, times=1, skip=0):
        rule = Rule(name, _route_names(route), action, math.inf if times is None else times, skip)
        with self._lock:
            rules.append(rule)
        return rule

    def _stall(self):
        ended = self._stall_ended

        def stall(_request, handle):
            ended.wait()
            return None if self._closed else handle()

        return stall
