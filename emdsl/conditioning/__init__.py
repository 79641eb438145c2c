"""Means, variances and quantiles of cells that are normal on another scale, given bounds and totals.

Cell i is y[i] = g[i](z[i]), where z is normal and g never decreases. A total is linear in y, so the conditional
distribution has no closed form. Its mode is a poor summary: for logs, it puts the whole gap between the sum of the
medians and the total on the largest cell. The mean meets every linear constraint too, and is found here by expectation
propagation (Minka, 2001).
"""

from emdsl.conditioning.latent import LatentNormal, Links, Transform
from emdsl.conditioning.propagation import NotSettled, Propagation
from emdsl.conditioning.result import Conditioned, condition
from emdsl.conditioning.selection import asked_as_means, cells_in_means, needs_means

__all__ = [
    "Conditioned",
    "LatentNormal",
    "Links",
    "NotSettled",
    "Propagation",
    "Transform",
    "asked_as_means",
    "cells_in_means",
    "condition",
    "needs_means",
]
