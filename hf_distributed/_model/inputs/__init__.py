"""Checking X and what comes with it, and matching its columns to vertices."""
