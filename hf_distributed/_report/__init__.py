"""A fitted model as one HTML page."""
