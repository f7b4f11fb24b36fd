"""What a GPU would run, run on the CPU."""

import jax
import pytest
from claims import paper_study
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import PAPER

import cyalt_jax as cy
from cyalt_jax.runtime import rows


def as_on_a_gpu(monkeypatch):
    """The programs that run from now on, with their arguments."""
    stages, program_for = {}, rows._program

    def recording(*choice):
        def call(*arguments):
            stages[program_for(*choice).__wrapped__] = arguments
            return program_for(*choice)(*arguments)

        return call

    monkeypatch.setattr(rows, "_program", recording)
    monkeypatch.setattr(rows, "backend", lambda: "gpu")
    return stages


def for_cuda(stage, arguments):
    return jax.jit(stage).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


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
    assert {"replicate", "read_model", "_stepped", "_candidates", "_regressed"} <= names
    assert not any("callback" in for_cuda(*each) for each in stages.items())


@pytest.mark.slow
def test_posteriors_give_equal_results_and_lower_for_cuda(monkeypatch):
    options = {"betas": 0.4, "prior": "default", "replications": 8}
    wanted, stages = paper_study.study(**options), as_on_a_gpu(monkeypatch)
    assert_frame_equal(
        paper_study.study(**options).estimates, wanted.estimates, rtol=0.02, atol=0.01
    )
    assert {"minus_log_posterior", "_heaviest"} <= {stage.__name__ for stage in stages}
    assert not any("callback" in for_cuda(*each) for each in stages.items())


@pytest.mark.parametrize("work", [14, 1000, 10**5, 10**7])
@pytest.mark.parametrize("gigabytes", [4, 80])
def test_buffers_follow_the_rows_and_the_devices_memory(monkeypatch, work, gigabytes):
    monkeypatch.setattr(rows, "backend", lambda: "gpu")
    monkeypatch.setattr(rows, "device_bytes", lambda: gigabytes * 10**9)
    most = gigabytes * 10**9 // (2000 * work)
    for count in (1, 100, 5000, 65536, 10**9):
        size = rows.buffer_size(work, count)
        assert min(count, 131_072, most / 64) <= size <= max(min(64 * count, most), 1)
