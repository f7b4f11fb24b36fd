"""What a GPU would run, run on the CPU."""

import jax
import pytest
from claims import paper_study
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import PAPER

import cyalt_jax as cy
from cyalt_jax.estimation.starts.atlas import POINTS
from cyalt_jax.runtime import blocks, compiled


def as_on_a_gpu(monkeypatch):
    """The programs that run from now on, with their arguments."""
    stages, jit = {}, jax.jit

    def recording(function, compiler_options=None, **options):
        if compiler_options is None:
            return jit(function, **options)
        stage = jit(function, **options)

        def call(*arguments):
            stages[stage] = arguments
            return stage(*arguments)

        return call

    monkeypatch.setattr(jax, "jit", recording)
    for module in (blocks, compiled):
        monkeypatch.setattr(module, "backend", lambda: "gpu")
    return stages


@pytest.mark.slow
def test_the_stages_of_a_study_give_equal_results_and_lower_for_cuda(monkeypatch):
    def run():
        outliers = paper_study.early(0.3, [0])
        options = {"hypotheses": PAPER.hypotheses["H4b"], "betas": 1, "contamination": outliers}
        return paper_study.study(replications=100, raw=True, **options)

    wanted, stages = run(), as_on_a_gpu(monkeypatch)
    found = run()
    searched = cy.fit_many(PAPER.design, found.raw.counts[0, 0, :2], beta=1, search="full")
    assert_allclose(searched.params["alpha0"], wanted.raw.estimates["estimate"][:2], rtol=1e-6)
    assert (found.raw.counts == wanted.raw.counts).all()
    assert_frame_equal(found.rates, wanted.rates, check_exact=True)
    assert_frame_equal(found.raw.tests, wanted.raw.tests, rtol=1e-7)
    assert_frame_equal(found.raw.estimates, wanted.raw.estimates, rtol=1e-7)

    names = {stage.__name__ for stage in stages}
    assert {"replicate", "checked_descent", "candidates", "_rounds", "_rejections"} <= names
    for stage, arguments in stages.items():
        lowered = stage.trace(*arguments).lower(lowering_platforms=("cuda",))
        assert "callback" not in lowered.as_text()
        lengths = {len(x) for x in jax.tree.leaves(arguments) if getattr(x, "ndim", 0)}
        assert max(lengths - {POINTS}, default=0) <= 256


@pytest.mark.slow
def test_posteriors_give_equal_results_and_lower_for_cuda(monkeypatch):
    options = {"betas": 0.4, "prior": "default", "replications": 8}
    wanted, stages = paper_study.study(**options), as_on_a_gpu(monkeypatch)
    assert_frame_equal(
        paper_study.study(**options).estimates, wanted.estimates, rtol=0.02, atol=0.01
    )
    assert {"_modes", "_begun", "_advance_all"} <= {stage.__name__ for stage in stages}
    for stage, arguments in stages.items():
        assert (
            "callback" not in stage.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        )


@pytest.mark.parametrize("work", [14, 1000, 10**5, 10**7])
def test_buffers_follow_the_rows_and_the_work(monkeypatch, work):
    monkeypatch.setattr(blocks, "backend", lambda: "gpu")
    for rows in (1, 100, 5000, 65536, 10**9):
        size = blocks.buffer_size(work, rows)
        assert size < 4 * max(rows, 32) and (size == 1 or size * work <= 2**22)
        assert size >= min(rows, 65536, 2**21 // work)
