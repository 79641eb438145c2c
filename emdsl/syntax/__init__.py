"""Model text to Model."""

from emdsl.syntax.diagnostics import Diagnostic, ModelError
from emdsl.syntax.names import quote_name, suggest
from emdsl.syntax.nodes import Model, Source, Span
from emdsl.syntax.params import with_text_params
from emdsl.syntax.parser import load, parse, resolve_ranges
from emdsl.syntax.traversal import walk

__all__ = [
    "Diagnostic",
    "Model",
    "ModelError",
    "Source",
    "Span",
    "load",
    "parse",
    "quote_name",
    "resolve_ranges",
    "suggest",
    "walk",
    "with_text_params",
]
