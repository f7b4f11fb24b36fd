"""How a fit or a test ended. Kernels return these codes in place of raising."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    CONVERGED = 0
    ON_BOUND = 1
    NOT_CONVERGED = 2
    NO_FINITE_ESTIMATE = 3
    NOT_IDENTIFIABLE = 4
    INFEASIBLE = 5
    SINGULAR = 6

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.ON_BOUND: "The fit converged with a parameter on a bound.",
    Status.NOT_CONVERGED: "The fit did not converge.",
    Status.NO_FINITE_ESTIMATE: (
        "There is no finite estimate: the fit keeps improving as a parameter runs off to the edge "
        "of its domain."
    ),
    Status.NOT_IDENTIFIABLE: (
        "The parameters are not identifiable: different values give the same cell probabilities."
    ),
    Status.INFEASIBLE: "No point of the parameter space was found that satisfies the null.",
    Status.SINGULAR: (
        "The statistic is undefined: its covariance is singular, or the null gives some observed "
        "counts no probability at all."
    ),
}


def succeeded(status: Any) -> Any:
    return status <= int(Status.ON_BOUND)
