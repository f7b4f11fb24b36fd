"""One seed gives one result, however and wherever the study runs."""

import importlib
import inspect
import os
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from support import ROOT, posix_only, run_python

import cyalt_jax as cy
from cyalt_jax.runtime import rows
from cyalt_jax.simulation import archive, execution


def run(**options):
    """Its distribution and null exist only here, as they would in a notebook."""
    import jax

    import cyalt_jax as cy

    class Logistic(cy.Distribution):
        parameters = {"sigma": cy.POSITIVE}

        def cdf(self, z, p):
            return jax.nn.sigmoid(z / p["sigma"])

    paper = cy.datasets.paper_study()
    model = vars(run).setdefault("model", cy.Model(Logistic()))
    null = cy.Hypothesis(lambda p: p["alpha1"] / p["sigma"] + 4)
    settings = {"hypotheses": null, "betas": 0.4, "tests": "wald", "units": 2000}
    settings["contamination"] = cy.Contamination([0, 0.02], group=0, cells=[0, 1, 2])
    return cy.simulate(
        paper.design, paper.truth, model=model, replications=3000, **settings | options
    )


SCRIPT = f"""
import sys
sys.path.append({str(ROOT / "tests")!r})
{inspect.getsource(run)}
"""


@pytest.fixture(scope="module")
def assert_same():
    wanted = run(workers=1)

    def check(study):
        assert_frame_equal(study.rates, wanted.rates, check_exact=True)
        assert_frame_equal(study.estimates, wanted.estimates, rtol=1e-9)

    return check


@pytest.mark.parametrize("options", [{}, {"chunk_size": 77}, {"chunk_size": 10**6, "workers": 3}])
def test_threads_and_chunk_sizes(assert_same, options):
    assert_same(run(**options))


def test_a_beta_has_the_same_estimates_whichever_others_are_in_the_study():
    paper = cy.datasets.paper_study()

    def estimates(betas):
        study = cy.simulate(paper.design, paper.truth, betas=betas, replications=30, raw=True)
        return study.raw.estimates.query("beta == 0.4").reset_index(drop=True)

    assert_frame_equal(estimates([0, 0.4, 1]), estimates([0.4]), check_exact=True)


def test_another_seed_gives_another_result():
    assert not np.array_equal(run(seed=1).estimates["mean"], run().estimates["mean"])


@pytest.mark.slow
def test_four_virtual_devices(assert_same, tmp_path):
    code = f"""
import jax
jax.config.update("jax_num_cpu_devices", 4)
{SCRIPT}
from cyalt_jax.runtime import rows
unpacked, used = rows._unpacked, set()
def spy(tree, live):
    used.update(jax.tree.leaves(tree)[0].devices())
    return unpacked(tree, live)
rows._unpacked = spy
run(chunk_size=500, workers=4).save(sys.argv[1])
print(len(used))
"""
    assert run_python(code, tmp_path / "study.npz") == "4\n"
    assert_same(cy.load_study(tmp_path / "study.npz"))


def wait_for_chunks(folder, alive):
    while alive() and len(list(folder.glob("chunk-*"))) < 3:
        time.sleep(0.01)


def check_workers_that_differ(client, folder, monkeypatch):
    """This machine claims a GPU and another NumPy, and has a module that the workers lack."""
    real = archive.library_versions()
    with monkeypatch.context() as patch:
        patch.setattr(rows, "backend", lambda: "gpu")
        patch.setattr(execution, "library_versions", lambda: real | {"numpy": "0.0"})
        assert rows.buffer_size(1) == 131_072
        with pytest.warns(cy.CyaltWarning, match=r"numpy .* \(here 0.0\)"):
            study = run(client=client, checkpoint=folder / "chunks")
        assert study.worker_versions == [real]
        manifest = archive.read_archive(folder / "chunks" / "checkpoint.npz", "checkpoint")[0]
        assert manifest["chunk_size"] == 4160

    (folder / "only_here.py").write_text("def slope(p):\n    return p['alpha1'] + 2\n")
    monkeypatch.syspath_prepend(folder)
    null = cy.Hypothesis(importlib.import_module("only_here").slope)
    with pytest.raises(cy.CyaltError, match="worker lacks.*only_here.*upload_file"):
        run(client=client, hypotheses=null)
    sys.path.remove(str(folder))


@pytest.mark.slow
def test_a_cluster_and_one_that_loses_a_worker(
    assert_same, tmp_path, tmp_path_factory, monkeypatch
):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        assert_same(run(client=client, chunk_size=500))
        check_workers_that_differ(client, tmp_path_factory.mktemp("own"), monkeypatch)

        results, pids = [], client.run(os.getpid)
        options = {"client": client, "chunk_size": 20, "checkpoint": tmp_path}
        study = threading.Thread(target=lambda: results.append(run(**options)))
        study.start()
        wait_for_chunks(tmp_path, study.is_alive)
        psutil.Process(min(pids.values())).kill()
        assert len(list(tmp_path.glob("chunk-*"))) < 300
        study.join()
        assert_same(results[0])


# On Windows the child can be a launcher, and pausing that would not pause the run.
@posix_only
def test_a_killed_run_resumes(assert_same, tmp_path):
    code = SCRIPT + "run(checkpoint=sys.argv[1], chunk_size=10, workers=1)"
    with subprocess.Popen([sys.executable, "-c", code, tmp_path]) as child:
        wait_for_chunks(tmp_path, lambda: child.poll() is None)
        # Paused, it cannot finish before the second run has tried the folder.
        psutil.Process(child.pid).suspend()
        try:
            with pytest.raises(cy.CyaltError, match="Another run"):
                run(checkpoint=tmp_path)
        finally:
            child.kill()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*")}
    assert 3 <= len(before) < 600
    assert_same(run(checkpoint=tmp_path))
    assert before == {path: path.stat().st_mtime_ns for path in before}
