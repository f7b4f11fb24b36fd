"""Whether the classical and the robust fit disagree, and why."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.inference.diagnostics.disagreement import classical_without, pulls
from cyalt_jax.inference.limits import quantities
from cyalt_jax.reports.life import quantile_label
from cyalt_jax.reports.rounding import supported
from cyalt_jax.reports.settings import Analysis
from cyalt_jax.reports.wording import in_words, time_unit

# Lives further apart than this factor are both quoted.
DIFFERENT = 1.1
_DISCOUNTED, _MOST_NAMED, _MOST_STRESSES = 0.7, 3, 8


class Gap(NamedTuple):
    """The time by which a `share` has failed at a `stress`, by each fit."""

    share: float
    stress: cy.Profile
    classical: float
    robust: float

    @property
    def size(self) -> float:
        return float(np.abs(np.log(self.robust) - np.log(self.classical)))

    def is_closed_by(self, life: float) -> bool:
        """Whether this life is at least halfway from the classical one to the robust one."""
        return bool(np.log(life / self.classical) / np.log(self.robust / self.classical) >= 0.5)


def gap_of(analysis: Analysis) -> Gap | None:
    """For the first share whose life the fits put far apart: in use, or else as tested."""
    fits, settings = analysis.fits, analysis.settings
    if len(fits) < 2 or fits[0].beta:
        return None
    stresses = list(dict.fromkeys(analysis.data.design.stresses))
    stresses = stresses[:: -(-len(stresses) // _MOST_STRESSES)]
    if settings.predicts:
        stresses = [stresses[0] if settings.use is None else settings.use]
    for share in settings.shares:
        gaps = []
        for stress in stresses:
            lives = [
                quantities.life_at(f.model, f._theta, stress, share) for f in (fits[0], fits[-1])
            ]
            gaps += [Gap(share, stress, *lives)] if all(0 < life < np.inf for life in lives) else []
        if gaps and (widest := max(gaps, key=lambda gap: gap.size)).size > np.log(DIFFERENT):
            return widest
    return None


def explained(analysis: Analysis, gap: Gap) -> str:
    """What the robust fit discounts is named as the cause only if leaving it out closes the gap."""
    diagnosis, noun = analysis.diagnosis, analysis.noun
    assert diagnosis is not None, "An analysis with fits has a diagnosis."
    table, robust = diagnosis.to_frame(), analysis.fits[-1]
    outlying = table.query("flag").sort_values(["pvalue", "weight"]).index.to_numpy()

    def life_without(rows: np.ndarray) -> float:
        theta = classical_without(analysis.fits[0], diagnosis, rows)
        if theta is None:
            return np.nan
        return quantities.life_at(robust.model, theta, gap.stress, gap.share)

    rows, life = outlying, life_without(outlying) if len(outlying) else gap.classical
    # If the outliers gave the only estimate, life is NaN.
    is_dragged = gap.is_closed_by(life) or not gap._replace(robust=life).size < np.log(DIFFERENT)
    if not gap.is_closed_by(life) and len(discounted := _discounted(robust, table, gap)):
        rows = np.append(outlying, discounted)
        life = life_without(rows)
    is_late = isinstance(robust.data, cy.Lifetimes) and (table["residual"][outlying] > 0).all()

    sentences = [_opening(analysis, gap)]
    is_optimistic = gap.robust > gap.classical and not (is_dragged and is_late)
    sentences[0] += ", so here it is the optimistic fit." if is_optimistic else "."
    named = diagnosis._in_words(rows[:_MOST_NAMED])
    named += [f"and {len(rows) - _MOST_NAMED:,} more"] if len(rows) > _MOST_NAMED else []
    listed = "; ".join(named)
    if gap.is_closed_by(life):
        sentences += [
            f"The gap comes mostly from the different weight that the fits give to: {listed}.",
            f"With {'that' if len(rows) == 1 else 'those'} set aside, the classical figure is "
            f"{supported(life)[0]}{time_unit(analysis)}.",
        ]
    elif named:
        sentences.append(
            f"The gap comes from many {noun}s together. The robust fit discounts these most: "
            f"{listed}."
        )
    else:
        sentences.append(f"The gap comes from many {noun}s together, and none is discounted much.")
    if is_dragged:
        sentences.append(
            "Outliers have dragged the classical fit, so do not rely on it. The robust fit "
            "describes the other units: if the outliers are real, find out what sets them apart."
        )
    else:
        safe = "classical" if gap.robust > gap.classical else "robust"
        sentences.append(f"Unless the records settle it, the {safe} figure is the safer one.")
    return " ".join(sentences)


def _discounted(robust: cy.Fit, table: pd.DataFrame, gap: Gap) -> np.ndarray:
    """The first few unflagged rows that the robust fit weighs lightly."""
    rank, is_light = table["weight"].to_numpy(), (table["weight"] < _DISCOUNTED) & ~table["flag"]
    if isinstance(robust.data, cy.Data):
        # A cell has a low weight even if it holds just what the fit expects, so it must also pull.
        quantity = quantities.quantile(robust.model, robust.data.design, gap.stress, gap.share)
        rank = pulls(robust, robust.data, quantity) * np.sign(gap.robust - gap.classical)
        # A pull that overflows is from far out in a tail.
        is_light &= ~(rank >= 0)
    rows = np.flatnonzero(is_light)
    return rows[np.argsort(rank[rows], kind="stable")[:_MOST_NAMED]]


def _opening(analysis: Analysis, gap: Gap) -> str:
    ratio, unit = gap.robust / gap.classical, time_unit(analysis)
    amount = f"{100 * abs(ratio - 1):.0f}% {'above' if ratio > 1 else 'below'}"
    if not 0.5 < ratio < 2:
        amount = f"{ratio:.3g} times"
    where = (
        ""
        if analysis.settings.predicts
        else f" at the tested stress {in_words(gap.stress, analysis)}"
    )
    robust, classical = (supported(life)[0] + unit for life in (gap.robust, gap.classical))
    return (
        f"The robust {quantile_label(gap.share)}{where} is {amount} the classical one "
        f"({robust} against {classical})"
    )
