"""Blocks of X and of the heat kernel, and running a pass over them in one process."""
