"""Run the benchmarks named, or all of them. The exit status is 1 if a target is missed."""

from __future__ import annotations

import importlib
import sys

import common

NAMES = (
    "speed",
    "beyond_memory",
    "crossover",
    "suppressed",
    "published",
    "logged_totals",
    "whole_job",
    "series",
    "bounds",
    "kinds",
    "censoring",
    "mixture",
    "received_files",
    "intervals",
    "real_tables",
    "mice_pool",
    "survey_pool",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark called {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        module = importlib.import_module(name)
        print(f"\n## {name}: {module.__doc__.splitlines()[0]}", flush=True)
        module.main()
    sys.exit(bool(common.missed))
