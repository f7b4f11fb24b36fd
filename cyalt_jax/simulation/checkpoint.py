"""A folder of finished chunks, from which an interrupted study resumes."""

import itertools
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cyalt_jax.atomic import expanded
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.estimation.cell_checks import divergence_at
from cyalt_jax.estimation.drawn import drawn_data
from cyalt_jax.estimation.testing.own_statistic import OwnTest, own_outcome
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.inference.limits.intervals import METHODS, with_slopes
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.model.lifetime import cell_probabilities
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.locks import locked
from cyalt_jax.schemes.times.endings import ByFunction
from cyalt_jax.schemes.times.population import MonitoredPopulation
from cyalt_jax.schemes.times.records import fields_of
from cyalt_jax.simulation import archive
from cyalt_jax.simulation.archive import library_versions, read_archive, write_archive
from cyalt_jax.simulation.chunks import Chunk, Finished, Plan

_MANIFEST = "checkpoint.npz"
_TRIAL_RUNS = 32
_IN_THE_FINGERPRINT = "its design, model, loss, prior, tests, outliers, quantities or hypotheses"
# These are for readers: `_fingerprint` compares what they describe, which is more than names.
_DESCRIPTIONS = ("model", "design", "contamination", "tolerate", "true_model", "targets", "arms")


class Checkpoint:
    """Opens `folder` for this study, or refuses it. A resumed study keeps its first chunk size."""

    def __init__(
        self, folder: Path, plans: Sequence[Plan], settings: dict[str, Any], chunk_size: int
    ) -> None:
        self.folder = folder
        manifest, fingerprint = self.folder / _MANIFEST, np.hstack(list(map(_fingerprint, plans)))
        if not manifest.exists():
            header: dict[str, Any] = {
                "id": uuid.uuid4().hex,
                "chunk_size": chunk_size,
                "settings": settings,
            }
            header["versions"] = library_versions()
            write_archive(manifest, "checkpoint", header, {"fingerprint": fingerprint})
        try:
            header, arrays = read_archive(manifest, "checkpoint")
        except CyaltError as error:
            raise CyaltError(f"{error} Its chunks cannot be trusted: use a new folder.") from None
        # Before 0.3, a hazard was integrated on other nodes.
        accuracy = 1e-6 if any(plan.problem.model._has_hazard_part for plan in plans) else 1e-10
        old = arrays["fingerprint"]
        is_alike = old.shape == fingerprint.shape and np.allclose(
            old, fingerprint, accuracy, 1e-4 * accuracy, equal_nan=True
        )
        self._require_same(header["settings"], settings, is_alike)
        if header["versions"] != library_versions():
            warn(
                f"The checkpoint {folder} was begun with other library versions, "
                f"{header['versions']}. Its finished chunks are kept, and lack any correction made "
                "since. To compute them all afresh, give a new folder."
            )
        self.id, self.chunk_size = header["id"], int(header["chunk_size"])
        self.versions = header["versions"]

    def load(self, chunk: Chunk) -> Finished | None:
        """The chunk if it is stored, whole and this study's. A damaged one draws a warning."""
        path = self._path(chunk)
        if not path.exists():
            return None
        try:
            header, arrays = read_archive(path, "chunk")
            expected = self.id, list(chunk), sorted(arrays)
            if tuple(map(header.get, ("id", "chunk", "arrays"))) != expected:
                raise CyaltError(f"{path} belongs to another study or another chunk.")
        except CyaltError as error:
            warn(f"{error} It is being computed again.")
            return None
        # The first release kept only the versions that began the checkpoint.
        return Finished(chunk, arrays, header.get("versions", self.versions), is_stored=True)

    def store(self, finished: Finished) -> None:
        chunk, arrays, versions, _ = finished
        header = {"id": self.id, "chunk": list(chunk), "arrays": sorted(arrays)}
        write_archive(self._path(chunk), "chunk", header | {"versions": versions}, arrays)

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / f"chunk-{chunk.setting}-{chunk.start}.npz"

    def _require_same(
        self, stored: dict[str, Any], settings: dict[str, Any], is_alike: bool
    ) -> None:
        # Text, unlike ==, also compares the order of the hypotheses.
        changed = [
            name
            for name, value in stored.items()
            if name not in _DESCRIPTIONS and str(value) != str(settings[name])
        ]
        if changed or not is_alike:
            what = ", ".join(changed) or _IN_THE_FINGERPRINT
            raise CyaltError(
                f"The checkpoint {self.folder} is from a different study: it differs in {what}. "
                "Restore those settings, or give a new folder."
            )


@contextmanager
def opened(
    path: archive.Path | None, plans: Sequence[Plan], settings: dict[str, Any], chunk_size: int
) -> Iterator[Checkpoint | None]:
    """The checkpoint at `path`, if there is to be one, held against any other run."""
    if path is None:
        yield None
        return
    folder = expanded(path)
    _make_unless_foreign(folder)
    with locked(folder, "checkpoints"):
        try:
            yield Checkpoint(folder, plans, settings, chunk_size)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Finished chunks are in {folder}. To resume, repeat the call.")
            raise


def _make_unless_foreign(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        in_use = any(not entry.name.startswith(".") for entry in folder.iterdir())
    except OSError as error:
        raise CyaltError(
            f"Cannot use {folder} for checkpoints: {error.strerror}. Name a folder."
        ) from None
    if in_use and not (folder / _MANIFEST).exists():
        raise CyaltError(f"{folder} holds other files. Give a new or empty folder.")


def _fingerprint(plan: Plan) -> np.ndarray:
    """Numbers that change with anything that affects the result, users' functions included.

    Stored checkpoints hold them, so what a study of an earlier release gives must never change.
    """
    first = plan.populations[0]
    model, layout, _ = first.observing(plan.problem)
    domains = [(d.lower, d.upper, d.closed) for d in model.parameters.values()]
    parts: list[Any] = [plan.populations, plan.regions, plan.nulls, plan.tolerance, domains]
    if isinstance(first, MonitoredPopulation):
        sources = [first.outliers, None if first.regular[0] == model else first.regular]
        parts += [cell_probabilities(*source, layout) for source in filter(None, sources)]
    steps = np.cos(np.arange(1, len(plan.truth) + 1))
    for size in (0.01, -0.05, 0.3):
        theta = plan.truth + size * steps * (np.abs(plan.truth) + 0.1)
        parts.append(cell_probabilities(model, theta, layout))
        functions = [null.restricted.constraint for null in plan.nulls]
        parts.append([function(theta) for function in functions if function is not None])
        parts += _of_own_functions(plan, theta, abs(size))
        others = plan.estimands.quantities[len(theta) :]
        parts += [with_slopes(quantity.stretched, theta)[0] for quantity in others]
        if plan.sampling is not None:
            parts.append([plan.sampling.prior.log_own(theta), *plan.sampling.prior[1:]])
    if plan.samples is not None:
        parts.append(len(plan.samples))
    if plan.sampling is not None:
        parts.append([plan.sampling.draws, plan.sampling.calibrate])
    elif plan.estimands.methods != ("transformed",):
        parts.append([METHODS.index(method) for method in plan.estimands.methods])
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(parts)])


def _of_own_functions(plan: Plan, theta: Any, beta: Any) -> list[Any]:
    """A user's loss, rules and statistics at one trial point; nothing for the built-in ones."""
    first, truth = plan.populations[0], plan.truth
    problem, values = first.observing(plan.problem), list[Any]()
    own_tests = [test for test in plan.tests[0] if isinstance(test, OwnTest)]
    if not isinstance(first, MonitoredPopulation):
        data = first.expected_counts
        if problem.loss != DPD:
            values.append(compiled_quickly(divergence_at)(problem, data, beta, theta))
    elif own_tests or any(isinstance(ending, ByFunction) for ending in first.endings):
        # A life is found to ten digits, which another machine may not repeat.
        values.append(np.float32(fields_of(runs := drawn_data(first, _TRIAL_RUNS, 0)).lower))
        data = runs[0]
    for test, null in itertools.product(own_tests, plan.nulls):
        fits = (Estimate(at, beta, jnp.int32(0)) for at in (theta, (theta + truth) / 2))
        setting = test.function, null
        values.append(compiled_quickly(own_outcome)(problem, setting, data, beta, *fits))
    return values
