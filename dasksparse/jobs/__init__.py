"""A job, whatever it writes: claiming the output, running, recording and resuming."""
