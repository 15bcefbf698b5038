"""Writing a solve's state, and resuming from it."""
