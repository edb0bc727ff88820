"""Energy budgets, and cyclic or seasonal storage, in a rolling horizon."""
