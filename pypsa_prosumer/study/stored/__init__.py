"""The format of a study's folder, which the runner writes and the report reads."""
