"""Hand a sparse linear programme to HiGHS."""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pypsa_prosumer.errors import InputError


def load_highs(
    cost: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    matrix: sparse.csr_array,
    row_lower: np.ndarray,
    row_upper: np.ndarray,
    options: Mapping[str, Any],
) -> highspy.Highs:
    """Return a silent HiGHS that holds the minimisation."""
    highs = highspy.Highs()
    for key, value in {"output_flag": False, **options}.items():
        if highs.setOptionValue(key, value) != highspy.HighsStatus.kOk:
            raise InputError(
                f"HiGHS does not accept the option {key}={value!r}. Correct or remove it."
            )
    rows, columns = matrix.shape
    highs.passModel(
        columns,
        rows,
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        lower,
        upper,
        row_lower,
        row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        np.zeros(columns, np.int32),
    )
    return highs


def run_highs(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve the programme that HiGHS holds, and return the status."""
    highs.run()
    # HiGHS fixes its number of threads at the first run, and would refuse the user's `threads`.
    highspy.Highs.resetGlobalScheduler(True)
    return highs.getModelStatus()
