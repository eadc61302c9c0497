"""The record of a fitted model, which predicts and is stored."""
