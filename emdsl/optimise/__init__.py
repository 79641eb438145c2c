"""Minimise a `Problem`: starting values, Newton and interior-point steps, and the check of a backend's answer."""
