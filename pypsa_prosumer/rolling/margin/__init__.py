"""Dispatch that keeps a voltage stability margin, by adding cuts to each window."""
