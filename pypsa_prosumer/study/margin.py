"""The voltage stability margin that a study's dispatch must keep."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.rolling.margin.margin_target import MARGIN_PRICE, read_target
from pypsa_prosumer.study.fingerprints import Fingerprint
from pypsa_prosumer.study.settings import StabilitySettings
from pypsa_prosumer.validators import NON_NEGATIVE, require_number


@dataclass(frozen=True)
class MarginSettings:
    """The target, the price of falling short, and the options that define the margin."""

    mw: float | pd.Series
    price: float
    stability: dict[str, Any]

    @classmethod
    def read(cls, chosen: Mapping[str, Any], stability: StabilitySettings) -> MarginSettings:
        """Return the checked `min_margin_mw` and `margin_price` among a study's settings."""
        mw, price = chosen["min_margin_mw"], chosen["margin_price"]
        return cls(
            mw if isinstance(mw, pd.Series) else require_number(mw, "min_margin_mw", NON_NEGATIVE),
            MARGIN_PRICE if price is None else require_number(price, "margin_price", NON_NEGATIVE),
            stability.of_one_pattern,
        )

    def check(self, n: pypsa.Network) -> None:
        """Raise `InputError` for what the dispatch would refuse later, such as missing AC data."""
        read_target(n, range(len(n.snapshots)), self.mw, self.price, self.stability)

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments for `optimize_with_rolling_horizon`. A worker starts no workers itself."""
        options = self.stability | {"workers": 1}
        return {"min_margin_mw": self.mw, "margin_price": self.price, "stability": options}

    @property
    def record(self) -> dict[str, Any]:
        """The entry in the folder's settings. None of it may change once there is a dispatch."""
        mw = Fingerprint(self.mw).digest if isinstance(self.mw, pd.Series) else self.mw
        return {"min_margin_mw": mw, "margin_price": self.price, "stability": self.stability}
