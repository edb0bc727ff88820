"""The devices of a household, a module for each."""
