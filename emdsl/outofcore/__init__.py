"""Fits on tables larger than memory."""
