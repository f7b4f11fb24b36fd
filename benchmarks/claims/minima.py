"""Fits reach the lowest minimum."""

import warnings

import hard_cases
import numpy as np
from verdicts import report


def search() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimate is on a bound")
        gaps = np.array([hard_cases.shortfall(*hard_cases.generated(seed)) for seed in range(500)])
    report("of 500 awkward experiments, fits above SciPy's lowest", np.sum(gaps > 1e-9), most=0)
    report("fits below it", np.sum(gaps < -1e-9))
