"""A loopback stand-in for IBM Quantum's REST service, for the real client to talk HTTP to.

The `ibm` fixture is a fresh, running `StandIn`. It sets the environment, so a plain
`QiskitRuntimeService()` reaches it from this process and its children; `ibm.service()` builds one.

A job is queued on submit and ends at its first GET by id, which `job.status()`, `service.job(id)`
and `job.session_id` all send. It runs on ideal Aer. Its samples depend only on `ibm.seed`, its
content, and how often that content was completed before. It is billed by its rows, its delay and
its circuits' durations. A delay outside the device's range fails with 1602, and one under 20 µs
hangs on Heron until the job's time is up.

Settings, as attributes of `ibm`:
    open_plan = False            True refuses dedicated sessions (1352)
    max_executions = 10_000_000  a larger job gets 1520 ...
    oversize = "fail"            ... as a failed job, or with "refuse" at submit
    max_control_instructions     a job with more on one qubit, over all its rows, fails with 6073
    max_job_seconds = 10_800     a longer job ends with 1305, as does one over max_execution_time
    usage_limit_reached = False  True, or spending usage_limit_seconds, exhausts the instance ...
    over_limit = "queue"         ... and jobs stay queued, or with "refuse" submits get a 409
    token_revoked = False        True refuses the login and answers API calls with 401
    running_polls = 0            polls for which a job is RUNNING before it ends
    search_lag = 0               each job is missing from the first N searches that match it
    billing_lag = 0              each ended job's usage is pending for its first N reads
    usage_fields                 a set of what replies say of usage: the old "seconds" fields,
                                 resource "units", and the "details" that hold a metric's seconds
    seconds_a_unit = 60          the rate of a resource unit
    hide_failed_usage = False    True shows 0 for a failed or cancelled job, and still bills it
    used_by_others = 0           seconds on the instance's counter that are not on this bill
    usage_allocation_seconds     a share of the plan, which unlike a limit stops nothing
    latency = 0                  seconds on the clock around each job, which a Session bills
    submits_a_minute = None      past this a submit gets a 429, and the clock moves on by the wait
    bill_factor = 1              jobs take this many times the formula's seconds
    execution_factor = 1         the same, for the executions' part alone
    row_factor = 1               the same, for the rows' part alone
    short_delay_bad_starts = 0   the share of each qubit's shots that start as 1, in a job whose
                                 delay is under the device's default
    session_refusal = 1352       the code with which the Open Plan refuses a Session
    own_devices = None           the names that the first instance may use; None is all

Actions:
    hold(), release()            keep jobs queued
    run_queued()                 end every queued job now, with no poll
    cancel(job_id), forget(job_id)
    fail_jobs(code, reason, times=1, seconds=2.0), stop_failing_jobs()
    relabel(job_id, status)      report any status for a job
    add_instance(name, open_plan=, devices=)
    save_account(name, open_plan=, devices=)   a named account, with a token and an instance
    add_device(name, queue_length=0)   any that has a fake, or "ibm_phoenix", a Nighthawk r2
    add_device("mock_quito")     a mock device: free, random, hidden, with no Sessions, and not on
                                 the Open Plan. It serves the dry runs of ibm_quito.
    advance(seconds)             let wall-clock time pass in the sessions
    expire_sessions(queued_end_as="failed" | "cancelled")
    devices[name].queue_length, devices[name].recalibrate(...)
    devices[name].retired        True hides it and refuses its jobs. Those that it has stay.
    devices[name].calibration_ids   those that it offers: None and "slow_gates"

Records:
    jobs                         the bill: every accepted `Job`, in order; also job(id), completed
    sessions                     every `Session`, in order
    billed_seconds               job time, but wall-clock time for dedicated sessions
    repeated_work()              hashes of circuit + parameter row completed by several jobs
    repeated_jobs()              completed jobs whose whole content an earlier one had
    requests, count(route)       every `Request`, in order
    wait_for(condition)          block until something has happened on the server

Faults, as methods of `ibm.faults`. Each takes a route, a tuple of routes or "any" (all but the
login), `times=1` (None for ever), and `skip=0` requests to let through first:
    http(route, status, code=None, retry_after=None), drop(route), stall(route), empty(route)
    accept_then_http(route, status=502), accept_then_drop(route), accept_then_stall(route)
    before(route, callback), after(route, callback)
Also random(share, seed=0, route="any"), release_stalls() and clear().

Routes: submit, status, results, metrics, cancel, tags, search, session_create, session_details,
session_close, session_cancel, usage, backends, configuration, properties, backend_status, and the
login's iam, account and catalog.

`uplink.install` slows the client's link, and `clock.install` moves its event loop's clock.

The client itself repeats a request up to five times after a 5xx, and a GET after a drop too, so
such a fault needs `times=6` to reach its caller. The fixture removes the pauses in between.
"""

from .server import StandIn

__all__ = ["StandIn"]
