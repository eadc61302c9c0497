"""Laying the training data out for the solver, and fitting it at one penalty."""
