"""The model families. Each is one package behind the interface of `emdsl.family`."""

# Statements that become plain data or constraints before any family sees the table.
READING_FEATURES = frozenset({"code", "key", "keep", "total over"})  # every method takes these
COMPILED_FEATURES: frozenset[str] = READING_FEATURES | {"date", "skip"}  # every method but the paper's takes these
