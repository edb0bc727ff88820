"""The voltage stability margin that a study's dispatch must keep."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.settings import check_number
from pypsa_prosumer.rolling.margin.margin_target import MARGIN_PRICE, read_target
from pypsa_prosumer.study.fingerprints import Fingerprint
from pypsa_prosumer.study.settings import Stability


@dataclass(frozen=True)
class MarginSettings:
    """The target, the price of falling short, and the options that define the margin."""

    mw: float | pd.Series
    price: float
    stability: dict[str, Any]

    @classmethod
    def read(cls, chosen: Mapping[str, Any], stability: Stability | None) -> MarginSettings | None:
        """Check the settings. With stability switched off, its defaults define the margin."""
        mw, price = chosen["min_margin_mw"], chosen["margin_price"]
        if mw is None:
            if price is not None:
                raise InputError("margin_price has no effect without min_margin_mw. Give both.")
            return None
        return cls(
            mw if isinstance(mw, pd.Series) else check_number("min_margin_mw", mw),
            MARGIN_PRICE if price is None else check_number("margin_price", price),
            (stability or Stability()).of_one_pattern,
        )

    def check(self, n: pypsa.Network) -> None:
        """Refuse now what the dispatch would, such as a network with no AC data."""
        read_target(n, range(len(n.snapshots)), self.mw, self.price, self.stability)

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `optimize_with_rolling_horizon`. A worker starts no workers of its own."""
        options = self.stability | {"workers": 1}
        return {"min_margin_mw": self.mw, "margin_price": self.price, "stability": options}

    @property
    def record(self) -> dict[str, Any]:
        """What the folder's settings hold. All of it shapes the dispatch, and so binds it."""
        mw = Fingerprint(self.mw).digest if isinstance(self.mw, pd.Series) else self.mw
        return {"min_margin_mw": mw, "margin_price": self.price, "stability": self.stability}
