"""The driver: it runs the stages in order, from a bound model to a result."""
