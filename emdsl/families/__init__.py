"""The model families. Each is one package behind the interface of `emdsl.family`."""
