import os
import tempfile

import hypothesis
import jax
import matplotlib
import numpy as np
import pytest
from quick_compiling import users_settings

# On arrays this small, further threads only spin, which makes SciPy's minimisers four times dearer.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The package stands aside for JAX's cache, which is set below. No test may write to the real home.
os.environ["CYALT_CACHE"] = "off"
# Workers and child processes compile many of the same programs, so one run shares them.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="cyalt-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
matplotlib.use("Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def optimised_paper_model(request):
    """The whole suite fits the paper's model and design so often that optimising them pays."""
    if len(request.session.items) < 300:
        return
    import cyalt_jax as cy
    from cyalt_jax.data.hypothesis import region_of
    from cyalt_jax.inference.arguments import runner_for

    paper = cy.datasets.paper_study()
    with users_settings():
        cy.kernels.estimate(cy.Model(), paper.design, cy.datasets.evaporator().counts, 0)
        runner_for(cy.datasets.evaporator(), None).fit(region_of(cy.Model()), np.float64(0))
        null = paper.hypotheses["H4b"]
        cy.simulate(paper.design, paper.truth, hypotheses=null, betas=0, replications=1)


@pytest.fixture
def unpadded(monkeypatch):
    """For a test that spends longer in its single fits than in compiling them."""
    monkeypatch.setattr("cyalt_jax.schemes.counts.scheme._COMMON_SIZE", (0, 0, 0))
    monkeypatch.setattr("cyalt_jax.schemes.times.scheme._COMMON_SIZE", (0, 0))


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever XLA compiles. No program is dropped meanwhile."""
    monkeypatch.setattr("cyalt_jax.runtime.mappings.mappings_and_limit", lambda: None)
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
