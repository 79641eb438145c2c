"""Model text to Model."""
