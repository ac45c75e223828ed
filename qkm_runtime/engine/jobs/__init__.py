"""The life of a job: admitting, submitting, polling and cancelling it.

Start at `remote_runner`, which explains how a job survives a crash.
"""
