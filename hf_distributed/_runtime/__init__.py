"""Stored folders, running tasks, progress and errors."""
