"""Losses, the penalty with its certificate, and the solvers."""
