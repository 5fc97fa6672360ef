"""Lowers plain `(batch, n)` torch code to one kernel with a scalar per coordinate and path."""
