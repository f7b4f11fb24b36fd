"""The result of a study: tallies, the tables made from them, and its file."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.hypothesis import equalities
from cyalt_jax.simulation.archive import Path, Versions, read_archive, write_archive
from cyalt_jax.simulation.chunks import Arrays
from cyalt_jax.simulation.frames import ArmTables
from cyalt_jax.simulation.layout import Table, figures_of, laid_out, selected, settings_of
from cyalt_jax.simulation.measures import Measure, averaged, reads
from cyalt_jax.simulation.migrations import require_stored, upgraded_study
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd


# The arguments of `simulate` that can name several values.
FACTORS = ("design", "truth", "model", "loss", "contamination", "prior")


_MOST_DIGITS = 15


@dataclass(frozen=True, repr=False, eq=False)
class RawReplications:
    """Every replication of a study, as `Study.raw` holds them."""

    _arms: list[ArmTables]

    @cached_property
    def counts(self) -> Any:
        """An array [units, epsilon, replication, group, cell].

        Under monitoring the cells are (failed, survived), and `draw_lifetimes` gives the times. If
        the study compares several designs, truths or the like, it maps each tuple of their names to
        such an array.
        """
        counts = {tuple(arm.names.values()): arm.arrays["counts"].copy() for arm in self._arms}
        return counts.get((), counts)

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """Each replication's `estimate` of each parameter, `stderr`, `chosen_beta` and `status`."""
        return _joined(self._arms, ArmTables.raw_estimates)

    @cached_property
    def tests(self) -> "pd.DataFrame":
        """Each replication's `statistic`, `pvalue` and `status`, for each test."""
        return _joined(self._arms, ArmTables.raw_tests)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each setting, replication, parameter or quantity, and interval method.

        It has the estimate's `value` and `stderr`, the limits `lower` and `upper`, and the
        `true_value`. Whatever failed is NaN.
        """
        require_stored(self._arms[0].arrays, "limits")
        return _joined(self._arms, partial(ArmTables.raw_values, with_limits=True))


@dataclass(frozen=True, repr=False, eq=False)
class Study(Summarised):
    """What `simulate` returns.

    Rates and means are over the replications that succeeded; the column `failed` counts the others.
    """

    _settings: dict[str, Any]
    _versions: Versions
    # As a chunk's arrays, with the axes [units, epsilon] in front, under their `array_name`.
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
        return _joined(self._arms, ArmTables.rates)

    @property
    def estimates(self) -> "pd.DataFrame":
        """Each parameter's and quantity's bias, RMSE, standard errors and default coverage.

        `empirical_se` is the standard deviation of the estimates, and `model_se` the root of their
        mean estimated variance. A column that ends in `_stderr` is a Monte Carlo standard error.
        """
        return _joined(self._arms, ArmTables.estimates)

    @property
    def intervals(self) -> "pd.DataFrame":
        """For each `method`, the `coverage`, the mean `width` and the `median_width`.

        `above` and `below` are the shares that lie wholly on that side of the truth.
        """
        require_stored(self._arrays, "intervals")
        return _joined(self._arms, ArmTables.intervals)

    @property
    def posteriors(self) -> "pd.DataFrame":
        """For each setting with a prior, the checks of the posteriors that were `sampled`.

        `ess` is the mean of each one's least effective sample size. The other columns count those
        that were `unmixed`, `diverged`, `multimodal`, `leaning` on the default prior or `improper`.
        """
        if not any(arm.settings["prior"] for arm in self._arms):
            raise CyaltError('This study has no posteriors. Run it with prior="default".')
        return _joined(self._arms, ArmTables.posteriors)

    @property
    def miss_rate(self) -> float:
        """As in `Fits`, over all settings."""
        audits = [arm.arrays["audit"].reshape(-1, 2) for arm in self._arms]
        audited, missed = np.vstack(audits).sum(0)
        return float(missed / max(audited, 1))

    @property
    def raw(self) -> RawReplications:
        """Every replication, if the study was run with `raw=True`."""
        if "counts" not in self._arrays:
            raise CyaltError("This study kept only its tallies. Run it with raw=True.")
        return RawReplications(self._arms)

    def table(
        self,
        figures: str | Sequence[str] | Mapping[str, str | Measure],
        *,
        rows: str | Sequence[str] = (),
        columns: str | Sequence[str] = (),
        errors: bool = False,
        digits: int | None = None,
        **where: Any,
    ) -> Table:
        """Figures laid out for a paper, with the digits that their Monte Carlo errors allow.

        Args:
            figures: One column of `rates`, `estimates` or `intervals`, or several. A mapping gives
                each a heading, and can hold measures of your own if the study has `raw=True`. Such
                a function takes one setting's rows of `raw.to_frame()`, without those that failed,
                and returns a number for each. The figure is their mean.
            rows: The settings that run down, such as ["epsilon", "beta"]. Any other that varies
                and is not in `columns` is put before them.
            columns: The settings that run across.
            errors: Whether each figure is followed by its Monte Carlo standard error.
            digits: The number of decimal places, if all figures are to have the same.
            where: The value, or the list of values, to keep of any setting, as in `beta=0.4`.

        Returns:
            A `Table`.
        """
        if not (isinstance(figures, Mapping) and figures):
            names = validation.listed(() if isinstance(figures, Mapping) else figures, "figures")
            if any(callable(each) or isinstance(each, Mapping) for each in names):
                raise CyaltError('Name every figure, as in {"bias": "bias", "mae": function}.')
            figures = {str(name): name for name in names}
        if digits is not None:
            digits = validation.whole(
                validation.number(digits, "digits", 0, _MOST_DIGITS), "digits"
            )
        down, across = (validation.listed(x, "settings") if x else [] for x in (rows, columns))
        measures = {str(name): each for name, each in figures.items() if callable(each)}
        wanted = {str(name): _own(name) if callable(x) else x for name, x in figures.items()}
        frame = self._frame_with(wanted, {*down, *across, *where}, measures, where)
        return laid_out(selected(frame, where), wanted, down, across, errors, digits)

    def to_frame(self) -> "pd.DataFrame":
        """`rates`, or `estimates` for a study with no hypotheses."""
        return self.rates if self._settings["hypotheses"] else self.estimates

    def summary(self) -> Summary:
        settings, table = self._settings, self.to_frame()
        facts = dict.fromkeys(fact for arm in self._arms for fact in _facts(arm))
        title = f"Study: {settings['replications']:,} replications, seed {settings['seed']}"
        return Summary(title, list(facts), table.loc[:, :"failed"])

    def save(self, path: Path) -> None:
        """Write one file at `path` that `load_study` opens. It is a NumPy .npz with no pickle."""
        header = {"settings": self._settings, "versions": self._versions}
        write_archive(path, "study", header | {"workers": self._worker_versions}, self._arrays)

    @property
    def _arms(self) -> list[ArmTables]:
        """The first arm's settings are the study's own, and they list those of the others."""
        arms = enumerate([self._settings, *self._settings["arms"]])
        return [ArmTables(settings, self._arrays_of(number)) for number, settings in arms]

    def _arrays_of(self, number: int) -> Arrays:
        names = (name for name in self._arrays if "/" not in name)
        return {name: self._arrays[array_name(number, name)] for name in names}

    def _frame_with(
        self,
        figures: Mapping[str, str],
        settings: Collection[str],
        measures: Mapping[str, Measure],
        where: Mapping[str, Any],
    ) -> "pd.DataFrame":
        """The table that has these figures. `coverage` is by method where there is a choice."""
        frames = [self.estimates, *([self.intervals] if "intervals" in self._arrays else [])]
        for name, measure in measures.items():
            found = self._measured(name, measure, where)
            keys = settings_of(found)
            frames = [x.merge(found, "left", keys) if set(keys) <= set(x) else x for x in frames]
        methods = {way for arm in self._arms for way in arm.settings["intervals"]}
        has_choice = methods != {"transformed"} and len(measures) < len(figures)
        if has_choice or "method" in settings:
            frames.reverse()
        frames += [self.rates] if self._settings["hypotheses"] else []
        offered = [figures_of(frame) for frame in frames]
        for figure in figures.values():
            validation.choice(figure, dict.fromkeys(chain(*offered)), "figure")
        for frame, own in zip(frames, offered, strict=True):
            if set(figures.values()) <= set(own) and set(settings) <= set(frame):
                return frame
        for name in settings:
            validation.choice(name, dict.fromkeys(chain(*map(settings_of, frames))), "setting")
        raise CyaltError(
            f"No one table has {list(figures)} by {sorted(settings)}. Make one for each."
        )

    def _measured(self, name: str, measure: Measure, where: Mapping[str, Any]) -> "pd.DataFrame":
        """For each setting, and for each interval method only if the measure reads the limits."""
        raw = self.raw
        rows = _joined(raw._arms, partial(ArmTables.raw_values, with_limits=False))
        if reads(measure, rows.head(self._settings["replications"]), "lower", "upper", "method"):
            rows = raw.to_frame()
        rows = selected(rows, {setting: where[setting] for setting in where if setting in rows})
        columns = {"mean": _own(name), "stderr": f"{_own(name)}_stderr"}
        return averaged(name, measure, rows).rename(columns=columns)


def _own(measure: object) -> str:
    """Its column, which is apart from the built-in ones whatever it is called."""
    return f"own {measure}"


def _joined(
    arms: list[ArmTables], table_of: Callable[[ArmTables], "pd.DataFrame"]
) -> "pd.DataFrame":
    import pandas as pd

    return pd.concat(map(table_of, arms), ignore_index=True)


def array_name(arm: int, name: str) -> str:
    return f"{arm}/{name}" if arm else name


def _facts(arm: ArmTables) -> list[tuple[str, str]]:
    settings = arm.settings

    def label(text: str, factor: str) -> str:
        return f"{text} {arm.names[factor]}" if factor in arm.names else text

    facts = [
        (label("Model", "model"), settings["model"]["name"]),
        (label("Equation", "model"), settings["model"]["equation"] or "as in its code"),
        ("True model", settings["true_model"]),
        (label("Truth", "truth"), equalities(settings["truth"])),
        *((f"Null {k}", text) for k, text in settings["hypotheses"].items() if k != text),
    ]
    options = ("level", "contamination", "tolerate", "bootstrap", "prior")
    facts += [(label(name.capitalize(), name), settings[name]) for name in options]
    if settings["loss"] != "dpd":
        facts.append((label("Loss", "loss"), settings["loss"]))
    return [(name, str(value)) for name, value in facts if value]


def load_study(path: Path) -> Study:
    """The `Study` in the file at `path`, which `Study.save` wrote."""
    header, arrays = upgraded_study(path, *read_archive(path, "study"))
    return Study(header["settings"], header["versions"], arrays, tuple(header["workers"]))
