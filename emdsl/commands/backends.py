"""`emdsl.backends`."""

from __future__ import annotations

from typing import Any

from emdsl.backend import installed, load_backend
from emdsl.errors import UsageError


def backends() -> list[dict[str, Any]]:
    """The installed backends: each one's name, the package it came with, and what it solves."""
    found = []
    for name, point in installed().items():
        try:
            backend = load_backend(name)
            solves, description = ["convex", *["nonlinear"] * backend.solves_nonlinear], backend.description
        except UsageError as error:
            solves, description = [], str(error)
        package = point.dist.name if point.dist else ""
        found.append({"name": name, "package": package, "solves": solves, "description": description})
    return found
