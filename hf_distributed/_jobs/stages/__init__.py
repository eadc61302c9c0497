"""The stages: ingest, estimate a graph, simulate, fit and predict."""
