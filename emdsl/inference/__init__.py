"""The common layer: recheck a backend's point, then attach uncertainty to it."""
