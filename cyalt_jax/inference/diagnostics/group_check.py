"""Whether whole groups agree with the joint model, and which one does not."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from cyalt_jax.estimation.separate_fits import Comparison
from cyalt_jax.estimation.surface import Vector
from cyalt_jax.inference.diagnostics.group_fits import GroupFits, OwnScale
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.limits import quantities
from cyalt_jax.inference.roles import NO_SCALE
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profile_text import described
from cyalt_jax.summary import Summarised, Summary, counted

if TYPE_CHECKING:
    import pandas as pd

# The two tests' shares of the level. A wrong link misleads more in use than a wrong shape.
_FOR_LINK, _FOR_SHAPES = 0.6, 0.2
# How far a group's chi-square can lie below the highest, if that group is to explain a misfit.
_PLAUSIBLE, _AS_GOOD = 3.84, 2.0


@dataclass(frozen=True, repr=False, eq=False)
class GroupCheck(Summarised):
    """What `Fit.check_groups` returns.

    Attributes:
        beta: The β of all the fits and tests.
        probability: The share failed by which every life in `groups` is given.
        tests: A DataFrame of three divergence tests: "link" (the joint model against a scale for
            each group), "shapes" (that against a shape for each too), and "both". One that the
            design cannot make has 0 degrees of freedom and no p-value. `flag` says that it raises a
            warning, which allows for making two tests and for few failures.
        groups: A DataFrame with a row per group: its life under the joint model (`fitted`) and by
            itself (`alone`), its own shapes, the `ratio` of its life to that which the other groups
            predict, that ratio's `pvalue`, its `flag`, and the life in use `without` it. What the
            data do not determine is NaN.
        suspects: The labels of the groups that could each explain a misfit of the link, the
            likeliest first. That one is flagged in `groups`, with any that are about as likely.
        flagged: Whether the groups contradict the joint model.
        verdict: The result in words.
        notes: What this design cannot show.
    """

    beta: float
    probability: float
    tests: "pd.DataFrame"
    groups: "pd.DataFrame"
    suspects: tuple[str, ...]
    flagged: bool
    verdict: str
    notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """A copy of `groups`."""
        return self.groups.copy()

    def summary(self) -> Summary:
        title = (
            f"Check of groups, beta = {self.beta:g}, by time to {100 * self.probability:g}% failed"
        )
        facts = [
            (row.test.capitalize(), f"{row.statistic:.4g} on {row.df} df, p = {row.pvalue:.2g}")
            for row in self.tests.query("df > 0").itertuples()
        ]
        return Summary(title, facts, self.groups, [self.verdict, *self.notes])


def check_groups(fit: Fitted, use: Profile | None, probability: float, level: float) -> GroupCheck:
    import pandas as pd

    fits = GroupFits(fit)
    link, shapes = fits.test_of_link(), fits.test_of_shapes()
    both = Comparison(link.statistic + shapes.statistic, np.append(link.weights, shapes.weights))
    link_fails = _corrected_for_link(link, fits).pvalue < _FOR_LINK * level
    shapes_fail = _corrected_for_shapes(shapes, fits).pvalue < _FOR_SHAPES * level
    tests = pd.DataFrame(
        [
            (name, test.statistic if test.df else np.nan, test.df, test.pvalue, flag)
            for name, test, flag in (
                ("link", link, link_fails),
                ("shapes", shapes, shapes_fail),
                ("both", both, link_fails or shapes_fail),
            )
        ],
        columns=["test", "statistic", "df", "pvalue", "flag"],
    )
    singles = [fits.own_scale(part) if link.df else None for part in range(len(fits.members))]
    table = _table(fits, singles, use, probability)
    # Suspects are compared in one unit. Their own p-values would each take another.
    unit = link.weights.mean() if link.df else 1.0
    evidence = np.array([single.test.statistic if single else 0.0 for single in singles]) / unit
    shortfall = evidence.max() - evidence if link_fails else np.full(len(table), np.inf)
    table["flag"] = shortfall < _AS_GOOD
    # Groups that tie, as all do with one degree of freedom, keep their order.
    likeliest_first = np.argsort(shortfall.round(5), kind="stable")
    suspects = table.iloc[likeliest_first[: (shortfall < _PLAUSIBLE).sum()]]

    sentences = [_misfit_in_words(link, suspects, evidence.max())] if link_fails else []
    if shapes_fail:
        sentences.append(
            "The groups differ in the shape of their lives, so stress does more than speed up "
            "time, or some units failed in another way. Compare the lines on a probability plot."
        )
    if not sentences and both.df:
        sentences.append("No group departs clearly from the joint model.")
    if not fits.scale.any():
        sentences.append("The groups are not checked.")
    return GroupCheck(
        beta=fit.beta,
        probability=probability,
        tests=tests,
        groups=table,
        suspects=tuple(suspects["group"]),
        flagged=bool(link_fails or shapes_fail),
        verdict=" ".join(sentences) or "The design has too few levels to check the groups.",
        notes=tuple(_blind_spots(fits, link, shapes)),
    )


def _corrected_for_link(test: Comparison, fits: GroupFits) -> Comparison:
    """Bartlett's factor for a normal linear model, with the failures as the sample size."""
    failures = max(int(fits.failures.sum()), 1)
    factor = 1 - (int(fits.free.sum()) + test.df / 2) / failures
    return test._replace(statistic=test.statistic * max(factor, 0.5))


def _corrected_for_shapes(test: Comparison, fits: GroupFits) -> Comparison:
    """The spread of r normal values adds about 1 + 2 / (r - 1) to the statistic, in place of 1."""
    failures = fits.failures[list(fits.alone)]
    excess = np.mean(2 / (failures - 1)) if failures.size else 0.0
    return test._replace(statistic=test.statistic / (1 + excess))


def _table(
    fits: GroupFits, singles: Sequence[OwnScale | None], use: Profile | None, probability: float
) -> "pd.DataFrame":
    import pandas as pd

    fit, surface, rows = fits.fit, fits.rests[0], []
    design, names = fit.data.design, list(fit.model.parameters)

    def life(x: Vector | None, stress: Profile) -> float:
        if x is None:
            return np.nan
        return quantities.life_at(fit.model, surface.theta(x), stress, probability)

    for part, (kept, single) in enumerate(zip(fits.members, singles, strict=True)):
        members, has_failed = np.flatnonzero(kept), fits.failures[part] > 0
        stress, labels = design.stresses[members[0]], [design.labels[g] for g in members]
        x, own = fits.alone.get(part, (fits.with_scales[part], fits.scale))
        row: dict[str, Any] = {
            "group": ", ".join(labels if len(labels) < 4 else [*labels[:2], "..."]),
            "stress": described(stress, design),
            "units": sum(design.units[group] for group in members),
            "failures": fits.failures[part],
            "fitted": life(fits.joint, stress),
            "alone": life(x if has_failed and own.any() else None, stress),
        }
        values = np.where(own, surface.theta(x), np.nan)
        row |= {f"own_{names[i]}": values[i] for i in np.flatnonzero(fits.free & ~fits.link)}
        row |= {"ratio": np.nan, "pvalue": np.nan, "flag": False}
        if single is not None and single.test.df:
            ratio = life(single.own if has_failed else None, stress) / life(single.others, stress)
            row |= {"ratio": ratio, "pvalue": single.test.pvalue}
        rows.append(row | ({} if use is None else {"without": life(fits.left_out[part], use)}))
    return pd.DataFrame(rows)


def _misfit_in_words(link: Comparison, suspects: "pd.DataFrame", explained: float) -> str:
    names = [f"group {row.group} ({row.stress})" for row in suspects.itertuples()]
    opening = "The groups' lives do not follow the link"
    remedy = "Check the stress and the way that units failed, or try another link."
    if link.df == 1:
        return f"{opening}, but the design has too few levels to tell which is at fault. {remedy}"
    if suspects["flag"].sum() > 1:
        return f"{opening}. The data cannot tell whether {' or '.join(names)} is at fault. {remedy}"
    ratio = suspects["ratio"].iloc[0]
    how = f"its life is {ratio:.2g} times what the others predict"
    how = how if np.isfinite(ratio) else "the others predict a very different life for it"
    remaining = link.statistic / link.weights.mean() - explained
    if remaining > chdtri(link.df - 1, 0.01):
        return f"{opening}. Furthest off is {names[0]}: {how}, but others are off too. {remedy}"
    rivals = (
        f" A fault in {' or '.join(names[1:])} would explain it less well." if names[1:] else ""
    )
    return f"{opening}: {names[0]} does not belong, as {how}.{rivals} {remedy}"


def _blind_spots(fits: GroupFits, link: Comparison, shapes: Comparison) -> list[str]:
    if not fits.scale.any():
        return [f"The groups are not checked against the model, as {NO_SCALE}"]
    failing = int((fits.failures > 0).sum())
    spare, notes = link.df - (len(fits.failures) - failing), []
    have = f"With failures at {counted(failing, 'level')}, the design has too few to"
    if spare <= 0:
        notes.append(
            f"{have} test the link, which can pass through all of them. Life in use rests on its "
            "form alone."
        )
    elif spare == 1:
        notes.append(f"{have} tell a wrong group from a wrong link.")
    if not shapes.df and (fits.free & ~fits.link).any():
        notes.append("Fewer than two groups show a shape of their own, so shapes are not compared.")
    return notes
