"""The compiled part of the dynamic programme. Importing its modules loads numba."""
