"""Choosing a penalty by how well it predicts held-out samples."""
