"""Walks, their simulation as tasks, and the stored endpoints."""
