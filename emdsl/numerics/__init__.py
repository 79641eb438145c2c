"""Structured linear algebra and Newton steps."""
