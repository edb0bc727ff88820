"""The market's rules: stations of units, reserve, losses, transfer limits and prices."""
