"""The compiled power flow and continuation. Everything here works on one island, in per unit."""
