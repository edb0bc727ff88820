"""Solve the households' own problems: with the compiled solver where it applies, else HiGHS."""
