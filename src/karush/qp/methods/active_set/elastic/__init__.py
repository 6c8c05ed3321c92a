"""The elastic method, after Rose."""
