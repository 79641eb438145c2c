"""Posterior draws that meet the constraints."""
