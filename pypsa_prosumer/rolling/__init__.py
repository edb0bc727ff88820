"""The rolling horizon: its windows, the state carried between them, and their solvers."""
