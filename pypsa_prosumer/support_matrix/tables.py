"""Read the tables of the support matrix."""

from functools import cache
from importlib.resources import files

import pandas as pd

VERDICTS = ("handled", "irrelevant", "refused")
PARTS = ("hook", "reserve", "losses", "rolling", "prices", "ac", "stability")


@cache
def read_matrix(name: str) -> pd.DataFrame:
    """Return a table of the support matrix, by component and attribute. Do not change it.

    It has a verdict for each part that reads the library, and a `note`: the remedy for what is
    refused, or the limits of what is handled.
    """
    with (files(__package__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col=[0, 1], dtype=str, keep_default_na=False)
