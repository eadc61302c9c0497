"""Ingesting edges, the stored graph, and the oracle that reads its neighbour lists."""
