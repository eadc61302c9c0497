"""Running passes as tasks, on threads or on the workers."""
