"""Limits on a model, far above real use. docs/language.md lists them."""

MAX_CHARACTERS = 1_000_000
MAX_TOKENS = 200_000
# Low enough that pickle, deepcopy and walkers with several frames a level stay clear of Python's recursion limit.
MAX_DEPTH = 64
MAX_EQUATION_TERMS = 10_000
# Terms of all equations plus operands of all constraints, once lists and `.` are written out.
MAX_EXPANDED_SIZE = 1_000_000
# Columns multiplied together while `:` and `*` are distributed, over the whole model.
MAX_PRODUCT_SIZE = 200_000
MAX_ROW = 10**15
MAX_ERRORS = 100
