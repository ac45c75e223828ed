"""Jobs: submitting, polling, sessions and retries."""
