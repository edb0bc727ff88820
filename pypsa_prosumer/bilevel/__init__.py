"""The aggregators' own problem, and its optimality conditions in PyPSA's model."""
