"""Choose the meter's direction wherever export pays more than import costs.

A linear programme would import and export at once there. So one direction is closed at each such
snapshot, namely the one that the aggregator's true optimum does not take. What is left is linear.
"""
