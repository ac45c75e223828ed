"""The REST API: one function for each route, named as faults and the request log name it."""

import re
from contextlib import suppress

from . import login
from .messages import Refusal, Reply, json_reply
from .programs import Program

# The client's URL resolver leaves a URL alone, port included, only if it has this word.
API_PREFIX = "/experimental"


def _device(cloud, name):
    if name not in cloud.devices or cloud.devices[name].retired:
        raise Refusal(404, f"Backend not found: {name}.")
    return cloud.devices[name]


def _job(cloud, job_id):
    with suppress(KeyError):
        if not (job := cloud.job(job_id)).forgotten:
            return job
    raise Refusal(404, f"Job not found: {job_id}.")


def _session(cloud, session_id):
    for session in cloud.sessions:
        if session.id == session_id:
            return session
    raise Refusal(404, f"Session not found: {session_id}.")


def _seconds_fields(cloud, **fields):
    return {k: v for k, v in fields.items() if "seconds" in cloud.usage_fields and v is not None}


def _units(cloud, seconds):
    """The `usage` of a job or a session."""
    value = {"value": seconds / cloud.seconds_a_unit, "unit": "resource_units"}
    details = {"details": [value | {"metric": {"id": "a-metric", "value": seconds}}]}
    parts = {"units": value, "details": details}
    return {k: v for name in cloud.usage_fields for k, v in parts.get(name, {}).items()}


def _instance(request):
    return request.headers.get("Service-CRN")


def _includes_mocks(request):
    return request.parameter("include_mocks", "").lower() == "true"


def _calibrated_device(cloud, request):
    device = _device(cloud, request.subject)
    if request.parameter("calibration_id") not in device.calibration_ids:
        raise Refusal(404, "Calibration not found.")
    return device


def backends(cloud, request):
    other = cloud.other_instances.get(_instance(request))
    names = other.devices if other else cloud.own_devices or cloud.devices
    shows_mocks = _includes_mocks(request) and not (other or cloud).open_plan
    devices = [
        {
            "name": device.name,
            "status": {"name": "online" if device.online else "offline"},
            "qubits": device.configuration["n_qubits"],
            "queue_length": device.queue_length,
            "class": "mock" if device.is_mock else "qpu",
        }
        for device in map(cloud.devices.get, names)
        if not device.retired and (shows_mocks or not device.is_mock)
    ]
    return json_reply({"devices": devices})


def configuration(cloud, request):
    return json_reply(_calibrated_device(cloud, request).configuration)


def properties(cloud, request):
    return json_reply(_calibrated_device(cloud, request).properties)


def backend_status(cloud, request):
    device = _device(cloud, request.subject)
    label = "active" if device.online else "offline"
    return json_reply(
        {"state": device.online, "status": label, "length_queue": device.queue_length}
    )


def usage(cloud, request):
    if (instance := _instance(request)) in cloud.other_instances:
        return json_reply({"instance_id": instance, "usage_limit_reached": False})
    figures = {
        "consumed": cloud.billed_seconds + cloud.used_by_others,
        "limit": cloud.usage_limit_seconds,
        "allocation": cloud.usage_allocation_seconds,
    }
    reply = {"instance_id": login.INSTANCE, "usage_limit_reached": cloud.exhausted}
    for name, seconds in figures.items():
        reply |= _seconds_fields(cloud, **{f"usage_{name}_seconds": seconds})
        if "units" in cloud.usage_fields and seconds is not None:
            reply[f"usage_{name}_ru"] = seconds / cloud.seconds_a_unit
    return json_reply(reply)


def _session_reply(cloud, session):
    return json_reply(
        {
            "id": session.id,
            "backend_name": session.backend,
            "mode": session.mode,
            "state": session.state,
            "accepting_jobs": session.accepting_jobs,
            "max_ttl": session.max_ttl,
            "active_ttl": session.max_ttl,
            "interactive_ttl": 60,
            "usage": _units(cloud, session.elapsed_time) if session.elapsed_time else None,
            **_seconds_fields(cloud, elapsed_time=session.elapsed_time or None),
        }
    )


def session_create(cloud, request):
    payload = request.json()
    device = _device(cloud, payload["backend"])
    session = cloud.open_session(
        device.name, payload["mode"], payload.get("max_ttl"), _instance(request)
    )
    return _session_reply(cloud, session)


def session_details(cloud, request):
    return _session_reply(cloud, _session(cloud, request.subject))


def session_close(cloud, request):
    _session(cloud, request.subject).stop_accepting("close")
    return Reply(204)


def session_cancel(cloud, request):
    cloud.cancel_session(_session(cloud, request.subject))
    return Reply(204)


def submit(cloud, request):
    payload = request.json()
    if payload["program_id"] != "executor":
        raise Refusal(404, f"Program not found: {payload['program_id']}.")
    job = cloud.submit(
        backend=_device(cloud, payload["backend"]).name,
        tags=payload.get("tags", []),
        session=_session(cloud, payload["session_id"]) if "session_id" in payload else None,
        max_execution_time=payload.get("cost"),
        private=payload.get("private", False),
        instance=_instance(request),
        calibration_id=payload.get("calibration_id"),
        program=Program(payload["params"]),
    )
    return json_reply({"id": job.id, "backend": job.backend, "session_id": job.session_id})


def _job_view(cloud, job):
    with cloud.lock:
        reason = {"reason": job.reason, "reason_code": job.code} if job.reason else {}
        return {
            "id": job.id,
            "backend": job.backend,
            "program": {"id": "executor"},
            "created": job.created,
            "tags": job.tags,
            "session_id": job.session_id,
            "private": job.private,
            "status": job.label or job.state,
            "state": {"status": job.label or job.state, **reason},
        }


def status(cloud, request):
    job = _job(cloud, request.subject)
    cloud.poll(job)
    return json_reply(_job_view(cloud, job))


def _matches(job, request):
    fields = {
        "backend": job.backend,
        "session_id": job.session_id,
        "pending": "true" if job.pending else "false",
        "program": "executor",
    }
    if job.instance != _instance(request) or (job.is_mock and not _includes_mocks(request)):
        return False
    has_tags = set(job.tags).issuperset(request.query.get("tags", []))
    return has_tags and all(request.parameter(k, value) == value for k, value in fields.items())


def search(cloud, request):
    tags = request.query.get("tags")
    candidates = cloud.tagged(tags[0]) if tags else cloud.jobs
    matching = [job for job in candidates if not job.forgotten and _matches(job, request)]
    offset, limit = int(request.parameter("offset", 0)), int(request.parameter("limit", 200))
    if offset == 0:  # later pages belong to the same search
        for job in matching:
            job.searches += 1
    found = [job for job in matching if job.searches > cloud.search_lag or not cloud.search_lag]
    if request.parameter("sort") != "ASC":
        found.reverse()
    page = [_job_view(cloud, job) for job in found[offset : offset + limit]]
    return json_reply({"jobs": page, "count": len(found), "offset": offset, "limit": limit})


def results(cloud, request):
    job = _job(cloud, request.subject)
    if job.state != "Completed":
        # The client reads this route for a failed job's message.
        return Reply(200, job.reason) if job.reason else Reply(204)
    if job.result is None:
        seed = [cloud.seed, int(job.program.content, 16), job.repeat]
        job.result = job.program.run(seed, job.bad_starts, random=job.is_mock)
    elif job.private:
        return Reply(204)
    return Reply(200, job.result)


def metrics(cloud, request):
    job = _job(cloud, request.subject)
    with cloud.lock:
        job.usage_reads += not job.pending
        is_billed = job.usage_reads > cloud.billing_lag
    hidden = cloud.hide_failed_usage and job.state != "Completed"
    seconds = job.seconds if is_billed and not hidden else 0
    billing = {
        "status": "complete" if is_billed else "pending",
        **_units(cloud, seconds),
        **_seconds_fields(cloud, qpu_charge_time_seconds=seconds),
    }
    return json_reply({"timestamps": {"created": job.created}, "usage": billing})


def cancel(cloud, request):
    cloud.cancel(_job(cloud, request.subject).id)
    return Reply(204)


def tags(cloud, request):
    _job(cloud, request.subject).tags = request.json()["tags"]
    return Reply(204)


_LOGIN = {
    "POST /identity/token": login.iam,
    "POST /v3/resources/search": login.account,
    "GET /catalog/*": login.catalog,
}
_API = {
    "GET /backends": backends,
    "GET /backends/*/configuration": configuration,
    "GET /backends/*/properties": properties,
    "GET /backends/*/status": backend_status,
    "GET /instances/usage": usage,
    "POST /sessions": session_create,
    "GET /sessions/*": session_details,
    "PATCH /sessions/*": session_close,
    "DELETE /sessions/*/close": session_cancel,
    "POST /jobs": submit,
    "GET /jobs": search,
    "GET /jobs/*": status,
    "GET /jobs/*/results": results,
    "GET /jobs/*/metrics": metrics,
    "POST /jobs/*/cancel": cancel,
    "PUT /jobs/*/tags": tags,
}
_PATTERNS = _LOGIN | _API
HANDLERS = {handler.__name__: handler for handler in _PATTERNS.values()}
API_ROUTES = frozenset(handler.__name__ for handler in _API.values())


def resolve(method, path):
    """The route's name, and the id or name in its path."""
    line = f"{method} {path.removeprefix(API_PREFIX)}"
    for pattern, handler in _PATTERNS.items():
        if match := re.fullmatch(pattern.replace("*", "([^/]+)"), line):
            return handler.__name__, next(iter(match.groups()), None)
    raise LookupError(f"the stand-in has no route for {line}")


def handle(cloud, request):
    try:
        if request.route != "iam":
            login.authorize(cloud, request)
        return HANDLERS[request.route](cloud, request)
    except Refusal as refusal:
        return refusal.reply
