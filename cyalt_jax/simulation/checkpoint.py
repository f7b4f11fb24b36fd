"""A folder of finished chunks, from which an interrupted study resumes."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cyalt_jax.atomic import expanded
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.runtime.locks import locked
from cyalt_jax.simulation import archive, migrations
from cyalt_jax.simulation.archive import library_versions, read_archive, write_archive
from cyalt_jax.simulation.chunks import Chunk, Finished, Plan, run_chunk, setting_of
from cyalt_jax.simulation.fingerprint import fingerprint_of

_MANIFEST = "checkpoint.npz"
_IN_THE_FINGERPRINT = "its design, model, loss, prior, tests, outliers, quantities or hypotheses"
# These are for readers: the fingerprint compares what they describe, which is more than names.
_DESCRIPTIONS = (
    *("model", "design", "contamination", "tolerate"),
    *("true_model", "targets", "arms", "prior"),
)
_PLAIN = str | int | float | None


class Checkpoint:
    """Opens `folder` for this study, or refuses it. A resumed study keeps its first chunk size."""

    def __init__(
        self, folder: Path, plans: Sequence[Plan], settings: dict[str, Any], chunk_size: int
    ) -> None:
        self.folder, self.plans = folder, plans
        path, fingerprint = self.folder / _MANIFEST, fingerprint_of(plans)

        def record(header: dict[str, Any]) -> None:
            kept = {name: header[name] for name in ("id", "chunk_size", "versions")}
            traced = {"code": fingerprint.code, "traced_with": library_versions()}
            numbers = {"fingerprint": fingerprint.numbers}
            write_archive(path, "checkpoint", kept | {"settings": settings} | traced, numbers)

        if not path.exists():
            record(
                {"id": uuid.uuid4().hex, "chunk_size": chunk_size, "versions": library_versions()}
            )
        try:
            header, arrays = read_archive(path, "checkpoint")
        except CyaltError as error:
            raise CyaltError(f"{error} Its chunks cannot be trusted: use a new folder.") from None
        header, numbers = migrations.upgraded_manifest(header, arrays["fingerprint"], plans)
        self.id, self.chunk_size = header["id"], int(header["chunk_size"])
        self.versions = header["versions"]
        if changed := _changed_settings(header["settings"], settings):
            raise self._refusal(", ".join(changed))
        if not fingerprint.has_numbers(numbers, 1e-10):
            raise self._refusal(header.get("difference", _IN_THE_FINGERPRINT))
        if not _has_same_targets(header["settings"], settings):
            raise self._refusal("the true values of its quantities")
        if part := fingerprint.changed_code(header["code"]):
            # Other libraries trace the same code to another program.
            if header["traced_with"] == library_versions() or not self._is_reproduced():
                raise self._refusal(f"your own code, or a variable that it reads: see the {part}")
            record(header)
        if self.versions != library_versions():
            warn(
                f"The checkpoint {folder} was begun with other library versions, "
                f"{self.versions}. Its finished chunks are kept, and lack any correction made "
                "since. To compute them all afresh, give a new folder."
            )

    def load(self, chunk: Chunk) -> Finished | None:
        """The chunk if it is stored, sound and this study's. A damaged one draws a warning."""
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
        plan, _ = setting_of(self.plans, chunk)
        return migrations.upgraded_chunk(chunk, header, arrays, plan, self.versions)

    def store(self, finished: Finished) -> None:
        chunk, arrays, versions, _ = finished
        header = {"id": self.id, "chunk": list(chunk), "arrays": sorted(arrays)}
        write_archive(self._path(chunk), "chunk", header | {"versions": versions}, arrays)

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / f"chunk-{chunk.setting}-{chunk.start}.npz"

    def _is_reproduced(self) -> bool:
        """Whether the code that runs now gives the first stored chunk of every setting."""
        replications, size = self.plans[0].replications, self.chunk_size
        for setting in range(sum(len(plan.populations) for plan in self.plans)):
            starts = range(0, replications, size)
            chunks = (Chunk(setting, start, min(start + size, replications)) for start in starts)
            if (stored := next(filter(None, map(self.load, chunks)), None)) is None:
                continue
            now = run_chunk(self.plans, stored.chunk).arrays
            # Chains magnify rounding, so a posterior's figures never repeat to many digits.
            is_sampled = setting_of(self.plans, stored.chunk)[0].sampling is not None
            names = {"rejections", "outcomes"} | (set() if is_sampled else {"moments"})
            for name in names & set(now):
                if not np.allclose(now[name], stored.arrays[name], 1e-5, 1e-8, equal_nan=True):
                    return False
        return True

    def _refusal(self, difference: str) -> CyaltError:
        return CyaltError(
            f"The checkpoint {self.folder} is from a different study: it differs in {difference}. "
            "Restore that, or give a new folder."
        )


def _arms_of(stored: dict[str, Any], settings: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
    return zip(*([each, *each["arms"]] for each in (stored, settings)), strict=False)


def _changed_settings(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    # Text, unlike ==, also compares the order of the hypotheses.
    changed = (
        f"{name} (it had {name}={_as_typed(value)})" if isinstance(value, _PLAIN) else name
        for then, now in _arms_of(stored, settings)
        for name, value in then.items()
        if name not in _DESCRIPTIONS and str(value) != str(now[name])
    )
    return list(dict.fromkeys(changed))


def _as_typed(value: object) -> str:
    return f'"{value}"' if isinstance(value, str) else str(value)


def _has_same_targets(stored: dict[str, Any], settings: dict[str, Any]) -> bool:
    """A true model can change at the use condition alone, where it draws no data."""
    pairs = [
        (value, now["targets"].get(name))
        for then, now in _arms_of(stored, settings)
        for name, value in then["targets"].items()
    ]
    before, after = np.array(pairs, float).reshape(-1, 2).T
    return np.allclose(before, after, 1e-6, 0, equal_nan=True)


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
