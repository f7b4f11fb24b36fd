"""A checkpoint or a worker never mixes two editions of a user's code."""

import importlib
import shutil
import sys
from pathlib import Path

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from support import PAPER

import cyalt_jax as cy
from cyalt_jax.simulation import cluster, simulating
from cyalt_jax.simulation.archive import read_archive, write_archive
from cyalt_jax.simulation.fingerprint import code_of

FIXTURES = Path(__file__).parent / "fixtures"
FAR = 1e6
EMPTY_WEIGHT = 1.0


def nudge(x):
    """0, but far from any trial point, where a global variable decides."""
    return jnp.where(x > FAR, 1.0, 0.0)


class Bent(cy.Link):
    parameters = {"alpha0": cy.REAL, "alpha1": cy.REAL}

    def log_scale(self, stress, p):
        return p["alpha0"] + p["alpha1"] * stress + nudge(p["alpha0"])


class OwnMean(cy.LogNormal):
    def mean(self, p):
        return jnp.exp(p["sigma"] ** 2 / 2) + nudge(p["sigma"])


class Hazard(cy.LifetimeModel):
    parameters = {"alpha0": cy.REAL, "alpha1": cy.REAL, "sigma": cy.POSITIVE}

    def cumulative_hazard(self, t, profile, p):
        scale = jnp.exp(p["alpha0"] + p["alpha1"] * profile.stress(t))
        return (t / scale) ** (1 / p["sigma"]) + nudge(t)


def penalised(observed, p, beta):
    hellinger = (jnp.sqrt(observed) - jnp.sqrt(p)) ** 2
    return jnp.sum(jnp.where(observed > 1e-30, hellinger, EMPTY_WEIGHT * p))


def wave():
    return cy.Waveform(lambda t: 0.5 + nudge(t), 10)


WATCHED = cy.Monitoring([0, 1], [10, 10], until=200)
OWN = {
    "link": lambda: {"model": cy.Model(link=Bent())},
    "mean": lambda: {"model": cy.Model(OwnMean())},
    "hazard": lambda: {"design": WATCHED, "model": Hazard()},
    "outliers": lambda: {
        "design": WATCHED,
        "contamination": cy.Contamination(0.1, params=PAPER.truth, model=Hazard()),
    },
    "profile": lambda: {"design": WATCHED.replace(stresses=[0, wave()])},
    "use": lambda: {"quantities": {"life": cy.Reliability(50, at=wave())}},
    "loss": lambda: {"loss": lambda seen, p, beta: jnp.sum((seen - p) ** 2) + nudge(beta)},
    "null": lambda: {"hypotheses": cy.Hypothesis(lambda p: p["alpha1"] + 2 + nudge(p["sigma"]))},
    "test": lambda: {"hypotheses": PAPER.hypotheses["H4b"], "tests": lambda r: nudge(r.beta)},
    "quantity": lambda: {"quantities": {"own": lambda p: p["sigma"] + nudge(p["sigma"])}},
    "rule": lambda: {"design": WATCHED.replace(rule=lambda lives, key: 90 + nudge(lives[0]))},
    "prior": lambda: {"prior": lambda p: nudge(p["sigma"]) - p["sigma"]},
}


def run(**options):
    settings = {"design": PAPER.design, "truth": PAPER.truth, "betas": 0, "replications": 8}
    return cy.simulate(**settings | {"intervals": "transformed", "loss": "dpd"} | options)


def plans_of(monkeypatch, options):
    def stop(plans, client):
        raise StopIteration(plans)

    monkeypatch.setattr(simulating, "usual_chunk_size", stop)
    with pytest.raises(StopIteration) as stopped:
        run(**options)
    return stopped.value.value


@pytest.mark.parametrize("kind", OWN)
def test_every_function_is_known_by_its_whole_program(kind, monkeypatch):
    plans = plans_of(monkeypatch, OWN[kind]())
    before, sent = code_of(plans), cloudpickle.dumps(plans)
    assert code_of(cloudpickle.loads(sent)) == before
    monkeypatch.setitem(globals(), "FAR", 2e6)
    assert code_of(cloudpickle.loads(sent)) != before


def sparse(**options):
    """The study that the fixtures of an own loss hold. Its samples have empty cells."""
    design = PAPER.design.replace(units=[12, 12])
    return run(design=design, loss=penalised, chunk_size=4, **options)


@pytest.mark.filterwarnings("ignore:.*other library versions")
@pytest.mark.parametrize("version", ["new", "v2", "v3"])
def test_a_checkpoint_resumes_only_under_the_same_loss(version, tmp_path, monkeypatch):
    folder = tmp_path / "chunks"
    if version == "new":
        sparse(checkpoint=folder)
    else:
        shutil.copytree(FIXTURES / f"own_loss_{version}", folder)
    (folder / "chunk-0-4.npz").unlink()
    with monkeypatch.context() as patch, pytest.raises(cy.CyaltError, match="own code.*loss"):
        patch.setitem(globals(), "EMPTY_WEIGHT", 0.25)
        sparse(checkpoint=folder)
    stored = (folder / "chunk-0-0.npz").read_bytes()
    assert_frame_equal(sparse(checkpoint=folder).estimates, sparse().estimates)
    assert (folder / "chunk-0-0.npz").read_bytes() == stored
    header = read_archive(folder / "checkpoint.npz", "checkpoint")[0]
    assert header["version"] == 3 and header["code"]


def test_a_checkpoint_outlives_the_libraries_that_traced_its_code(tmp_path):
    first = sparse(checkpoint=tmp_path)
    header, arrays = read_archive(tmp_path / "checkpoint.npz", "checkpoint")
    header |= {"code": {"problem": ["other"]}, "traced_with": {"jax": "0.0"}}
    write_archive(tmp_path / "checkpoint.npz", "checkpoint", header, arrays)
    assert_frame_equal(sparse(checkpoint=tmp_path).estimates, first.estimates)


@pytest.mark.slow
def test_a_checkpoint_knows_the_true_model_where_it_draws_no_data(tmp_path, monkeypatch):
    class Kinked(Bent):
        def log_scale(self, stress, p):
            return p["alpha0"] + p["alpha1"] * stress + nudge(-2e6 * stress)

    options = {"quantities": {"life": cy.Reliability(500, at=-1)}, "checkpoint": tmp_path}
    run(true_model=cy.Model(link=Kinked()), **options)
    monkeypatch.setitem(globals(), "FAR", 3e6)
    with pytest.raises(cy.CyaltError, match="true values"):
        run(true_model=cy.Model(link=Kinked()), **options)


MODULE = """
import cyalt_jax as cy
POWER = 1.0
class Curved(cy.Link):
    parameters = {"alpha0": cy.REAL, "alpha1": cy.REAL}
    def log_scale(self, stress, p):
        return p["alpha0"] + p["alpha1"] * stress**POWER
def ratio(p):
    return p["alpha1"] / p["sigma"] ** POWER
"""


@pytest.mark.slow
def test_a_worker_runs_the_same_code_on_its_own_samples_or_refuses(tmp_path, monkeypatch):
    (tmp_path / "imported.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "imported", raising=False)
    own = importlib.import_module("imported")
    design = cy.Design([0.3, 0.65, 1], [20, 40, 60, 90], [6] * 3)
    model, quantities = cy.Model(link=own.Curved()), {"ratio": own.ratio}
    counts = cy.draw_counts(design, PAPER.truth, model=model, replications=5000)
    options = {"design": design, "replications": None, "samples": counts, "chunk_size": 2000}
    options |= {"betas": 0.4, "raw": True, "model": model, "quantities": quantities}
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **settings) as workers, Client(workers) as client:
        sent, submit = [], client.submit
        monkeypatch.setattr(client, "submit", lambda *a, **k: sent.append(a) or submit(*a, **k))
        assert_frame_equal(
            run(client=client, **options).raw.estimates, run(**options).raw.estimates
        )
        rows = [task[-1] for task in sent if task[0] is cluster.run_pickled]
        assert list(map(len, rows)) == [2000, 2000, 1000] and (np.vstack(rows) == counts).all()
        (study,) = (task[1] for task in sent if task[0] is bytes)
        assert len(cloudpickle.loads(study)[0][0].samples) < len(counts)

        own.POWER = 2.0
        with pytest.raises(cy.CyaltError, match="worker's copy.*model.*upload_file"):
            run(client=client, design=design, model=model)
        with pytest.raises(cy.CyaltError, match="worker's copy.*quantities"):
            run(client=client, design=design, quantities=quantities)
