"""The result of a study: tallies, the tables made from them, and its file."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cyalt_jax.data.hypothesis import equalities
from cyalt_jax.errors import CyaltError
from cyalt_jax.simulation.archive import Path, Versions, read_archive, write_archive
from cyalt_jax.simulation.chunks import Arrays
from cyalt_jax.status import Status
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd


class RawReplications(NamedTuple):
    """Every replication of a study, as `Study.raw` holds them.

    Attributes:
        counts: An array [units, epsilon, replication, group, cell]. Under monitoring the cells are
            (failed, survived), and `draw_lifetimes` gives the times.
        estimates: A row for each setting, replication and parameter, with its `estimate`, `stderr`,
            `chosen_beta` and `status`.
        tests: A row for each setting, replication and test, with its `statistic`, `pvalue` and
            `status`.
    """

    counts: np.ndarray
    estimates: "pd.DataFrame"
    tests: "pd.DataFrame"


@dataclass(frozen=True, repr=False, eq=False)
class Study(Summarised):
    """What `simulate` returns.

    Rates and means are over the replications that succeeded; the column `failed` counts the others.
    """

    _settings: dict[str, Any]
    _versions: Versions
    # As a chunk's arrays, with the axes [units, epsilon] in front.
    _arrays: Arrays
    _worker_versions: tuple[Versions, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        """The seed and all else that was asked for, as plain values."""
        return copy.deepcopy(self._settings)

    @property
    def versions(self) -> dict[str, str]:
        """The libraries of the process that called `simulate`."""
        return dict(self._versions)

    @property
    def worker_versions(self) -> list[dict[str, str]]:
        """Each set of libraries that computed some replications. Empty if it was not recorded."""
        return list(map(dict, self._worker_versions))

    @property
    def rates(self) -> "pd.DataFrame":
        """The rejection `rate` and its `stderr`, for each hypothesis, test, β, units and ε."""
        usable, rejected = self._arrays["rejections"].transpose(5, 2, 3, 4, 0, 1)
        rate, stderr = _proportion(rejected, usable)
        failed = self._settings["replications"] - usable
        return _table(self._axes("hypothesis", "test"), rate=rate, stderr=stderr, failed=failed)

    @property
    def estimates(self) -> "pd.DataFrame":
        """Bias, RMSE and interval coverage, for each set of known parameters in the study."""
        usable, error, squared, covered = self._arrays["moments"].transpose(4, 2, 5, 3, 0, 1)
        truth = np.array(list(self._settings["truth"].values()))[:, None, None, None]
        coverage, coverage_stderr = _proportion(covered, usable)
        count = np.where(usable > 0, usable, np.nan)
        bias, mse = error / count, squared / count
        table = _table(
            self._axes("known", "parameter"),
            truth=truth,
            mean=truth + bias,
            bias=bias,
            bias_stderr=np.sqrt(np.maximum(mse - bias**2, 0) / count),
            rmse=np.sqrt(mse),
            coverage=coverage,
            coverage_stderr=coverage_stderr,
            failed=self._settings["replications"] - usable.astype(int),
        )
        return self._estimated_only(table)

    @property
    def miss_rate(self) -> float:
        """As in `Fits`, over all settings."""
        audited, missed = np.reshape(self._arrays.get("audit", (0, 0)), (-1, 2)).sum(0)
        return float(missed / max(audited, 1))

    @property
    def raw(self) -> RawReplications:
        """Every replication, if the study was run with `raw=True`."""
        if "counts" not in self._arrays:
            raise CyaltError("This study kept only its tallies. Run it with raw=True.")
        each = {"replication": range(self._settings["replications"])}
        statistic, pvalue, status = self._arrays["outcomes"].transpose(6, 3, 4, 5, 0, 1, 2)
        tests = _table(
            self._axes("hypothesis", "test") | each,
            statistic=statistic,
            pvalue=pvalue,
            status=status,
        )
        fits, size = self._arrays["fits"].transpose(3, 5, 4, 0, 1, 2), len(self._settings["truth"])
        estimates = _table(
            self._axes("known", "parameter") | each,
            estimate=fits[:, :size],
            stderr=fits[:, size:-2],
            chosen_beta=fits[:, -2:-1],
            status=fits[:, -1:],
        )
        counts = self._arrays["counts"].copy()
        return RawReplications(counts, self._estimated_only(estimates), tests)

    def to_frame(self) -> "pd.DataFrame":
        """`rates`, or `estimates` for a study with no hypotheses."""
        return self.rates if self._settings["hypotheses"] else self.estimates

    def summary(self) -> Summary:
        settings = self._settings
        facts = [
            ("Model", settings["model"]["name"]),
            ("Equation", settings["model"]["equation"] or "as in its code"),
            ("Truth", equalities(settings["truth"])),
            *((f"Null {k}", text) for k, text in settings["hypotheses"].items() if k != text),
        ]
        options = ("level", "contamination", "tolerate", "bootstrap")
        facts += [(name.capitalize(), str(settings[name])) for name in options if settings[name]]
        facts += [("Loss", settings["loss"])] if settings.get("loss", "dpd") != "dpd" else []
        title = f"Study: {settings['replications']:,} replications, seed {settings['seed']}"
        return Summary(title, facts, self.to_frame())

    def save(self, path: Path) -> None:
        """Write one file at `path` that `load_study` opens. It is a NumPy .npz with no pickle."""
        header = {"settings": self._settings, "versions": self._versions}
        write_archive(path, "study", header | {"workers": self._worker_versions}, self._arrays)

    def _axes(self, *first: str) -> dict[str, Sequence[Any]]:
        settings = self._settings
        axes = {
            "hypothesis": list(settings["hypotheses"]),
            "test": settings["tests"],
            "known": [known_label(known) for known in settings["known"]],
            "parameter": list(settings["truth"]),
            "beta": settings["betas"],
            "units": settings["units"],
            "epsilon": settings["epsilon"],
        }
        return {name: axes[name] for name in (*first, "beta", "units", "epsilon")}

    def _estimated_only(self, table: "pd.DataFrame") -> "pd.DataFrame":
        for known in self._settings["known"]:
            fixed = (table["known"] == known_label(known)) & table["parameter"].isin(list(known))
            table = table[~fixed]
        return table.reset_index(drop=True)


def load_study(path: Path) -> Study:
    """The `Study` in the file at `path`, which `Study.save` wrote."""
    header, arrays = read_archive(path, "study")
    return Study(header["settings"], header["versions"], arrays, tuple(header.get("workers", ())))


def known_label(known: Mapping[str, float]) -> str:
    return equalities(known) or "none"


def _proportion(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    trials = np.where(trials > 0, trials, np.nan)
    share = successes / trials
    return share, np.sqrt(share * (1 - share) / trials)


def _table(axes: Mapping[str, Sequence[Any]], **columns: np.ndarray) -> "pd.DataFrame":
    """A tidy table of arrays whose axes are `axes`, in order."""
    import pandas as pd

    shape = tuple(map(len, axes.values()))
    positions = np.indices(shape).reshape(len(shape), -1)
    table = {
        name: pd.Series(list(labels), dtype=None if labels else object).array[position]
        for (name, labels), position in zip(axes.items(), positions, strict=True)
    }
    table |= {name: np.broadcast_to(array, shape).ravel() for name, array in columns.items()}
    if "status" in table:
        names = [str(code) for code in Status]
        table["status"] = pd.Categorical.from_codes(table["status"].astype(int), names)
    return pd.DataFrame(table)
