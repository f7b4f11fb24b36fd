import gc
import os
import tempfile

import hypothesis
import jax
import matplotlib
import pytest

# On arrays this small, further threads only spin, which makes SciPy's minimisers four times dearer.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# So do XLA's, unless each of pytest's workers keeps to its own share of the cores.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % workers :: workers] or cores)
# No test may write to the real home. Workers and child processes share this cache, and inherit it.
if "CYALT_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="cyalt-tests-")
    os.environ["CYALT_CACHE"] = _cache.name
# Tracing makes millions of objects that all stay.
gc.set_threshold(200_000, 50, 100)
matplotlib.use("Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def unpadded(monkeypatch):
    """For a test that spends longer in its single fits than in compiling them."""
    monkeypatch.setattr("cyalt_jax.schemes.counts.scheme._COMMON_SIZE", (0, 0, 0))
    monkeypatch.setattr("cyalt_jax.schemes.times.scheme._COMMON_SIZE", (0, 0))


@pytest.fixture
def compilations(monkeypatch):
    """The names of the programs that XLA compiles or loads. None is dropped meanwhile."""
    monkeypatch.setattr("cyalt_jax.runtime.mappings.mappings_and_limit", lambda: None)
    seen = []

    def listen(event, *_, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
