"""Estimating a graph from the data."""
