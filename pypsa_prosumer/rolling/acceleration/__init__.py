"""Exact shortcuts that make a window faster to solve."""
