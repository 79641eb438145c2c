"""Impute missing table cells under bounds, row rules and known totals."""

__version__ = "0.1.0"
