"""Estimators, cross-validation and saved models."""
