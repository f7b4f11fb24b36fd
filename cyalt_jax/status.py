"""How a fit or a test ended. Kernels return these codes in place of raising."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How a fit or a test ended. Only the first two come with a result.

    Attributes:
        CONVERGED: The minimum was found.
        ON_BOUND: It was found, with a parameter on a bound.
        NOT_CONVERGED: The solver stopped short of a minimum.
        NO_FINITE_ESTIMATE: The fit keeps improving as a parameter runs off to an edge.
        NOT_IDENTIFIABLE: Different parameters give the same cell probabilities.
        INFEASIBLE: No parameters were found that satisfy the null.
        SINGULAR: A covariance is singular, or the null gives observed counts no probability.
    """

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
        """The status as a sentence."""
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
