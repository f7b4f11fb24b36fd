"""The one place that imports jaxopt, which works but announces that it is unmaintained."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import LBFGS, OptStep
    from jaxopt.base import IterativeSolver

__all__ = ["LBFGS", "IterativeSolver", "OptStep"]
