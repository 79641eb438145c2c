"""Pyomo + IPOPT."""
