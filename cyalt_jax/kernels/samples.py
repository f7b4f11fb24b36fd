"""The sample that a problem's observation scheme and loss make of one data set."""

from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.kernels.estimating import Problem, Sample, counted_sample


def sample_of(problem: Problem, counts: Array, beta: ArrayLike) -> Sample:
    return counted_sample(problem, counts, beta)
