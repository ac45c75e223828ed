"""Requests and replies, as the routes and the faults see them."""

import json
from dataclasses import dataclass, field


@dataclass
class Request:
    method: str
    path: str
    route: str
    subject: str | None  # the job id, session id or device name in the path
    query: dict
    headers: object = field(repr=False)
    body: bytes = field(repr=False)
    fault: str | None = None
    status: int | None = None  # None until answered, and for ever if dropped

    def json(self):
        return json.loads(self.body)

    def parameter(self, name, default=None):
        return self.query.get(name, [default])[0]


@dataclass
class Reply:
    status: int
    body: str = ""
    headers: dict = field(default_factory=dict)


def json_reply(content, status=200):
    # Compact like IBM's, because callers can only find the code as `"code":1217` in the text.
    return Reply(status, json.dumps(content, separators=(",", ":")))


def error_reply(status, message, code=None):
    error = {"message": message} if code is None else {"code": code, "message": message}
    return json_reply({"errors": [error], "trace": "stand-in"}, status)


class Refusal(Exception):
    """The service turns a request down."""

    def __init__(self, status, message, code=None):
        super().__init__(message)
        self.reply = error_reply(status, message, code)
