"""The life of a job: admitting, submitting, polling, cancelling and billing it.

Start at `remote_runner`, which explains how a job survives a crash.
"""
