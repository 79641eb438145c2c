"""The optimisers that ship with emdsl."""
