"""The compiled solver for homes with one store. Importing its modules loads numba."""
