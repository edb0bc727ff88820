"""The `ProsumerAggregator` component: its attributes, registration and input checks."""
