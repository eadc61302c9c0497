"""The pictures that `hf_distributed.plots` offers, and that the report shows."""
