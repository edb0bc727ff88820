"""Sparse linear programmes as plain arrays, and their hand-over to HiGHS."""
