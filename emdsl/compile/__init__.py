"""Bind a model to a table, and lower the result to a Problem."""
