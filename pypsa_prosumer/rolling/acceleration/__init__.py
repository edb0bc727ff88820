"""Exact shortcuts that make a window faster to solve. `accelerate=False` turns them off."""
