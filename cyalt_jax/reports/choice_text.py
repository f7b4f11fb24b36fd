"""In words: who chose the distribution, and what life would be under another."""

from collections.abc import Iterable, Iterator

import pandas as pd

from cyalt_jax.reports.gap import DIFFERENT
from cyalt_jax.reports.life import from_all_causes, quantile_label
from cyalt_jax.reports.rounding import supported
from cyalt_jax.reports.settings import Analysis
from cyalt_jax.reports.wording import amount, joined, time_unit


def about_the_distribution(analysis: Analysis) -> Iterator[str]:
    if (ranking := analysis.ranking) is None or "distributions" not in analysis.tables:
        return
    if analysis.is_chosen:
        yield _chosen(analysis, ranking.own, ranking.fits, list(ranking.rivals))
        yield from _lives_that_differ(analysis)
        return
    table = analysis.tables["distributions"]
    plausible = table[table["distribution"].isin(ranking.candidates)]
    if ranking.own not in ranking.candidates:
        yield f"The {ranking.best} distribution fits clearly better than the {ranking.own}."
    elif "life" in table and _differ(plausible["life"]):
        lives = ", ".join(
            f"{supported(row.life)[0]} ({row.distribution})"
            for row in plausible.dropna().itertuples()
        )
        life = f"{quantile_label(analysis.settings.shares[0])} at β = {table['beta'][0]:g}"
        yield f"The data do not settle the distribution, and the {life} depends on it: {lives}."


def _chosen(analysis: Analysis, best: str, compared: Iterable[str], rivals: list[str]) -> str:
    others = joined([name for name in compared if name not in (best, "Exponential")], "and")
    whose = " for every cause" if analysis.model.causes else ""
    sentence = f"No distribution was named, so the data chose the {best}{whose}"
    sentence += f" over the {others}." if others else ", the only one with an estimate."
    if not rivals:
        return sentence
    spans = "life_by_distribution" in analysis.tables
    ending = f", so the limits on life allow for {'them' if rivals[1:] else 'it'} too" * spans
    return f"{sentence} They do not rule out the {joined(rivals, 'or')}{ending}."


def _lives_that_differ(analysis: Analysis) -> Iterator[str]:
    if "life_by_distribution" not in analysis.tables:
        return
    table = from_all_causes(analysis.tables["life_by_distribution"], analysis.fits[-1].beta)
    for label in map(quantile_label, dict.fromkeys(analysis.settings.shares)):
        if _differ((rows := table[table["quantity"] == label])["value"]):
            lives = [
                f"{amount(row, time_unit(analysis), analysis)} if {row['distribution']}"
                for row in rows.to_dict("records")
            ]
            yield f"The {label} depends on the distribution: it is {joined(lives, 'and')}."


def _differ(lives: pd.Series) -> bool:
    return bool(lives.max() > DIFFERENT * lives.min())
