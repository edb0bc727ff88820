"""The operator's side: stations of units, reserve, losses, prices and the rolling horizon."""
