"""Whole stages on files, as the command line and job files run them."""
