"""`method ancova`: least squares over the coefficients and the missing cells together."""
