"""A study's folder, as the runner writes it and the report reads it."""
