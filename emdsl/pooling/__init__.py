"""Analyses of completed tables, and the rules that combine them."""
