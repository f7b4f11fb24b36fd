"""What every test provides. To add one, subclass `Test` in a file, and list it in `choice.py`."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.testing.statistics import Outcome, Rows, outcome_of
from cyalt_jax.estimation.testing.tails import chi_square_tail
from cyalt_jax.model.hypothesis import Null, Region
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import DataSet, Problem


class Test(ABC):
    """It makes only the fits that it reads, so that no other can fail it."""

    __test__: ClassVar[bool] = False
    name: str
    title: str
    reads_full: bool
    reads_restricted: bool
    # Whether small samples make it reject too often, so that "auto" bootstraps it.
    needs_bootstrap: bool = False

    @abstractmethod
    def run(
        self, runner: Runner, null: Null, beta: Tuning, covariance: str = "expected"
    ) -> Outcome:
        """From the fits to the large-sample p-value, for one data set or a batch."""

    def reference(self, beta: float) -> str:
        """The distribution of that p-value, in words."""
        return "chi-square"


class VectorTest(Test):
    """Its statistic is the squared length of a vector that is standard normal under the null.

    That vector, read at one fit, gives the test its power formulas and lets it tolerate outliers.
    """

    # Whether the vector moves with the estimate, or against it as the score does.
    sign: int

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def region(self, null: Null) -> Region:
        return null.full if self.reads_full else null.restricted

    @abstractmethod
    def vector(
        self, problem: Problem, null: Null, data: DataSet, beta: Array, theta: Theta
    ) -> Rows:
        """At `theta`, the estimate in the test's `region`."""

    def pivot(self, problem: Problem, null: Null, theta: Theta) -> Theta:
        """Where the vector's covariance is taken."""
        return theta


def chi_square_outcome(null: Null, vector: Rows, status: Array) -> Outcome:
    statistic = jnp.sum(vector**2)
    return outcome_of(statistic, chi_square_tail(statistic, null.rows.sum(), len(vector)), status)
