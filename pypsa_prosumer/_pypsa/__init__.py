"""Everything that wraps PyPSA or linopy, reaches into them, or reads their tables."""
