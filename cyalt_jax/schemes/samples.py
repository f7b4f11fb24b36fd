"""The sample that a problem's observation scheme and loss make of one data set."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.estimation.equations import Problem, Sample, counted_sample
from cyalt_jax.losses.loss import DPD, LOG_TIME, Observed
from cyalt_jax.schemes.counts.arrangements import BandedLayout
from cyalt_jax.schemes.counts.banded import banded_sample
from cyalt_jax.schemes.times.censoring import censoring_of
from cyalt_jax.schemes.times.likelihood import LikelihoodSample
from cyalt_jax.schemes.times.log_time import LogTimeSample
from cyalt_jax.schemes.times.nodes import NODES_PER_PANEL
from cyalt_jax.schemes.times.records import RecordLayout, fields_of
from cyalt_jax.schemes.times.sample import RecordSample


def sample_of(problem: Problem, counts: Array, beta: ArrayLike) -> Sample:
    """`counts` are the counts in the cells of a schedule, or else records."""
    if isinstance(problem.layout, RecordLayout):
        return record_sample(problem, counts, beta)
    if isinstance(problem.layout, BandedLayout):
        return banded_sample(problem, counts, beta)
    return counted_sample(problem, counts, beta)


def record_sample(problem: Problem, counts: Array, beta: ArrayLike) -> RecordSample:
    """Records have no cells for the paper's loss, so that stands for its beta = 0 alone."""
    model, layout, loss = problem
    assert isinstance(layout, RecordLayout)
    records = fields_of(jnp.asarray(counts, float))
    units = records.count.sum()
    observed = Observed(records.count[None] / units, jnp.asarray(beta, float), ())
    common = model, layout, loss, observed, units, jnp.ones((1, 1)), records
    if loss == LOG_TIME:
        return LogTimeSample(*common, censoring_of(layout, records))
    return LikelihoodSample(*common)


def likelihood_of(problem: Problem) -> Problem:
    """The problem whose beta = 0 is the likelihood. For records it needs no integrals."""
    return problem._replace(loss=DPD)


def is_likelihood_of_records(problem: Problem) -> bool:
    return isinstance(problem.layout, RecordLayout) and problem.loss == DPD


def work_per_fit(problem: Problem) -> int:
    """About how many cells, or records and nodes, one reading of the loss takes."""
    layout = problem.layout
    if isinstance(layout, BandedLayout):
        return sum(band.places.size for band in layout.bands)
    if not isinstance(layout, RecordLayout):
        return len(layout.log_times) * layout.cells
    nodes = NODES_PER_PANEL * (12 + 2 * layout.bins) if problem.loss == LOG_TIME else 0
    return len(layout.group) + layout.groups * nodes
