"""Folders at paths and URLs, and the files that are written in them."""
