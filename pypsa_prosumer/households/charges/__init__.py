"""The kinds of charge on a household's bill, a module for each."""
