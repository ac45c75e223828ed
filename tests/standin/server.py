"""The stand-in as tests see it: the service, its faults and its request log behind one port."""

import os
import time
from urllib.parse import parse_qs, urlsplit

from qiskit_ibm_runtime import QiskitRuntimeService

from . import login, routes
from .cloud import Cloud
from .faults import Faults
from .messages import Request, error_reply
from .transport import LoopbackServer


class StandIn(Cloud):
    token = login.TOKEN
    instance = login.INSTANCE

    def __init__(self, seed=0):
        super().__init__(seed)
        self.faults = Faults()
        self.requests = []
        self._crashes = []
        self._server = LoopbackServer(self._answer)
        self.url = self._server.url + routes.API_PREFIX

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_exception):
        self.faults.close()
        self._server.stop()
        if self._crashes:
            raise ExceptionGroup("the stand-in or a test's hook crashed", self._crashes)

    @property
    def environment(self):
        """The variables that lead a plain `QiskitRuntimeService()` here, login included."""
        root = self._server.url
        return {
            "QISKIT_IBM_TOKEN": self.token,
            "QISKIT_IBM_URL": self.url,
            "QISKIT_IBM_INSTANCE": self.instance,
            "IAM_URL": root,
            "GLOBAL_SEARCH_URL": root,
            "GLOBAL_CATALOG_URL": f"{root}/catalog",
            "RESOURCE_CONTROLLER_URL": root,
            "IBM_CREDENTIALS_FILE": os.devnull,
            "USAGE_DATA_OPT_OUT": "True",  # spares a slow inspect.stack() on each request
        }

    def service(self):
        """A new, real service. `environment` must be in force, as it is under the fixture."""
        return QiskitRuntimeService()

    def save_account(self, name, *, open_plan, devices):
        """Save an account with its own token and one instance, both named so. Returns its CRN."""
        token = f"{self.token}-{name}"
        crn = self.add_instance(name, open_plan=open_plan, devices=devices, token=token)
        QiskitRuntimeService.save_account(token=token, url=self.url, instance=crn, name=name)
        return crn

    def count(self, route):
        return sum(request.route == route for request in self.requests)

    def wait_for(self, condition, timeout=240):
        deadline = time.monotonic() + timeout
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"still waiting after {timeout} s and {self.requests[-3:]}")
            time.sleep(0.01)

    def _answer(self, method, target, headers, body):
        try:
            url = urlsplit(target)
            route, subject = routes.resolve(method, url.path)
            request = Request(method, url.path, route, subject, parse_qs(url.query), headers, body)
            self.requests.append(request)
            reply = self.faults.apply(request, lambda: routes.handle(self, request))
        except Exception as crash:
            # Kept for teardown, or a client that retries would hide it.
            self._crashes.append(crash)
            return error_reply(501, f"The stand-in crashed: {crash!r}")
        request.status = reply.status if reply else None
        return reply
