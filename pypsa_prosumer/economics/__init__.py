"""Households and the market together: equilibrium, cost recovery, and the value of control."""
