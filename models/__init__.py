"""Example models, each beside its data."""
