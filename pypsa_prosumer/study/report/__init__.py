"""The report on a study's folder: findings, caveats, figures and the page."""
