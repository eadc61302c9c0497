"""Saying in words and tables what a fitted model found."""
