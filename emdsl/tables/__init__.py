"""Data files and frames to Table, and back."""
