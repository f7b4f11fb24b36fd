"""Saved studies and checkpoints."""

import json
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import PAPER

import cyalt_jax as cy
from cyalt_jax.schemes.sampling import Population
from cyalt_jax.simulation import execution

FIXTURES = Path(__file__).parent / "fixtures"


def run(**options):
    """The study that the fixtures of version 1 and the checkpoint of version 3 hold."""
    settings = {"design": PAPER.design, "truth": PAPER.truth, "betas": [0, 0.5], "raw": True}
    settings |= {"hypotheses": {"slope": PAPER.hypotheses["H4b"]}, "seed": 7}
    settings["contamination"] = cy.Contamination([0, 0.1], group=0, cells=[0, 1, 2])
    return cy.simulate(**settings | {"replications": 12, "chunk_size": 6} | options)


def assert_matches_fixture(study):
    wanted = pd.read_csv(FIXTURES / "tests_v1.csv")
    found = study.raw.tests.astype({"status": str})
    assert_frame_equal(found, wanted, check_dtype=False, rtol=1e-9)
    rejected = (wanted["pvalue"] < 0.05).to_numpy().reshape(-1, 12)
    assert study.rates["rate"].tolist() == rejected.mean(1).tolist()


@pytest.fixture
def folder(tmp_path):
    run(checkpoint=tmp_path / "checkpoint")
    return tmp_path / "checkpoint"


def test_a_saved_study_loads_whole_and_holds_no_pickle(tmp_path):
    study = run()
    study.save(tmp_path / "study.npz")
    loaded = cy.load_study(tmp_path / "study.npz")
    assert_frame_equal(loaded.rates, study.rates)
    assert_frame_equal(loaded.raw.estimates, study.raw.estimates)
    assert loaded.settings == study.settings and loaded.settings["seed"] == 7
    assert loaded.versions["numpy"] == np.__version__
    assert loaded.worker_versions == [loaded.versions]
    with np.load(tmp_path / "study.npz", allow_pickle=False) as arrays:
        assert all(array.dtype != object for array in arrays.values())


def test_a_version_1_study_opens():
    study = cy.load_study(FIXTURES / "study_v1.npz")
    assert_matches_fixture(study)
    assert len(study.estimates) == 12 and "seed 7" in str(study)
    assert study.worker_versions == []


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_version_1_checkpoint_resumes_without_computing(tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "run_chunk", lambda *_: pytest.fail("A chunk was computed."))
    study = run(checkpoint=shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path / "c"))
    assert_matches_fixture(study)
    assert study.worker_versions == [cy.load_study(FIXTURES / "study_v1.npz").versions]


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_version_3_checkpoint_resumes_with_its_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "run_chunk", lambda *_: pytest.fail("A chunk was computed."))
    study = run(checkpoint=shutil.copytree(FIXTURES / "checkpoint_v3", tmp_path / "c"))
    assert_matches_fixture(study)
    slopes = study.raw.to_frame().query("parameter == 'alpha1'")
    np.testing.assert_allclose(slopes["upper"], slopes["value"] + 1.959963985 * slopes["stderr"])


@pytest.mark.filterwarnings("ignore:.*(other library versions|failed)")
def test_failed_fits_give_no_quantity_even_if_an_old_file_counted_them(tmp_path):
    design, truth = cy.Design([0.3, 1], [40, 60], [16, 10]), {"alpha0": 5.5, "alpha1": -2}
    truth["sigma"], b10 = 0.5, {"b10": cy.Quantile(0.1, at=0)}
    counts = cy.draw_counts(design, truth, replications=60)
    fits = cy.fit_many(design, counts, beta=0.4, loss="dpd")
    life, failed = fits.quantile(0.1, at=0, method="transformed"), ~fits.converged
    assert failed.sum() > 10 and np.isnan([life.value, life.lower, life.upper])[:, failed].all()

    options = {"betas": 0.4, "replications": 60, "intervals": "transformed", "loss": "dpd"}
    old = shutil.copytree(FIXTURES / "failed_fits_v2", tmp_path / "old")
    resumed = cy.simulate(design, truth, quantities=b10, checkpoint=old, **options)
    assert resumed.estimates["mean"].iloc[-1] == pytest.approx(np.nanmean(life.value), rel=1e-4)
    others = {"ratio": cy.AccelerationFactor(1, at=0), "sure": cy.Reliability(0, at=0)}
    others["sign"] = lambda p: 1.0 * (p["alpha1"] < 0)
    for study in (resumed, cy.simulate(design, truth, quantities=others, **options)):
        assert {*study.estimates["failed"], *study.intervals["failed"]} == {failed.sum()}
    with pytest.warns(cy.CyaltWarning, match="quantity of 0"):
        cy.load_study(FIXTURES / "failed_fits_v2.npz")


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_checkpoint_resumes_whatever_the_order_of_private_fields(tmp_path, monkeypatch):
    @jax.tree_util.register_pytree_node_class
    class Reversed(Population):
        def tree_flatten(self):
            return (self.probabilities, self.units), None

        @classmethod
        def tree_unflatten(cls, _, leaves):
            return cls(*leaves[::-1])

    with monkeypatch.context() as patch:
        patch.setattr("cyalt_jax.simulation.populations.Population", Reversed)
        patch.setattr(execution, "run_chunk", lambda *_: pytest.fail("A chunk was computed."))
        assert jax.tree.leaves(Reversed(1, 2)) == [2, 1]
        study = run(checkpoint=shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path / "c"))
    assert_matches_fixture(study)


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_an_old_checkpoint_is_finished_by_new_chunks(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path / "c")
    (folder / "chunk-1-6.npz").unlink()
    with pytest.raises(cy.CyaltError, match="differs in intervals"):
        run(checkpoint=folder, intervals="direct")
    study = run(checkpoint=folder)
    assert_matches_fixture(study)
    assert (study.intervals["width"].notna() == (study.intervals["epsilon"] > 0)).all()


def test_a_newer_or_foreign_file_is_refused(tmp_path):
    header = json.dumps({"format": "cyalt-jax study", "version": 4}).encode()
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(header, np.uint8))
    np.savez(tmp_path / "pickle.npz", header=np.array([{}]))
    for name, cause in (("newer", "Upgrade"), ("pickle", "not a saved study"), ("no", "the path")):
        with pytest.raises(cy.CyaltError, match=cause):
            cy.load_study(tmp_path / f"{name}.npz")


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 8},
        {"betas": [0, 0.6]},
        {"replications": 18},
        {"truth": {**PAPER.truth, "sigma": 0.51}},
        {"model": cy.Model(cy.Weibull())},
        {"design": PAPER.design.replace(inspections=[15, 25, 35, 50, 65, 81])},
        {"hypotheses": {"slope": cy.Hypothesis({"alpha1": -2.000000001}, label="alpha1 = -2")}},
        {"contamination": cy.Contamination([0, 0.1], group=0, cells=[0, 1])},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_checkpoint_of_another_study_is_refused_and_kept(folder, change):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(cy.CyaltError, match="different study"):
        run(checkpoint=folder, **change)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_chunk_is_announced_and_computed_again(folder, damage):
    path = folder / "chunk-0-6.npz"
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        # This is in the first member's data. Some bytes between the members are never read.
        content[archive.infolist()[1].header_offset - 10] ^= 0xFF
    other = (folder / "chunk-1-6.npz").read_bytes()
    path.write_bytes({"cut": content[:100], "flipped": content, "swapped": other}[damage])
    with pytest.warns(cy.CyaltWarning, match="chunk-0-6.*computed again"):
        assert_frame_equal(run(checkpoint=folder).raw.tests, run().raw.tests)


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(cy.CyaltError, match="other files"):
        run(checkpoint=tmp_path)


def test_a_checkpoint_of_the_papers_loss_on_a_fine_grid_names_that_loss(tmp_path):
    """The fixture was written when that loss was the default, and lacks its second chunk."""
    shutil.copytree(FIXTURES / "fine_grid_v2", tmp_path / "run")
    design = cy.Design([0, 1], np.linspace(10, 120, 12), [60, 60])
    truth = {"alpha0": 4.5, "alpha1": -1.0, "sigma": 0.5}
    options = {"betas": 0.5, "replications": 8, "chunk_size": 4, "checkpoint": tmp_path / "run"}
    with pytest.raises(cy.CyaltError, match='it had loss="dpd"'):
        cy.simulate(design, truth, **options)
    with pytest.warns(cy.CyaltWarning, match="other library versions"):
        resumed = cy.simulate(design, truth, loss="dpd", **options)
    np.testing.assert_allclose(
        resumed.estimates["mean"], [4.45469939, -1.00601561, 0.49578051], rtol=1e-6
    )
