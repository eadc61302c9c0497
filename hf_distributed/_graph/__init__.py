"""Ingest, stored adjacency, the neighbourhood oracle and graph estimation."""
