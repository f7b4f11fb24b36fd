"""`cyalt simulate`: a study from a TOML file."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import cyalt_jax as cy
from cyalt_jax.cli.study_file import read_study
from cyalt_jax.plots.style import literal
from cyalt_jax.reports.output import figure_formats, results_in, write_figure, write_table
from cyalt_jax.simulation.layout import selected


def run_study(
    path: Path,
    out: Path | None,
    checkpoint: Path | None,
    workers: int | None,
    formats: Sequence[str] | None,
) -> None:
    kinds, arguments = figure_formats(formats), read_study(path)
    out = Path(f"{path.stem}-results") if out is None else out
    scratch = out / "checkpoint" if checkpoint is None else None
    with results_in(out, scratch):
        options: dict[str, Any] = {"workers": workers, "checkpoint": checkpoint or scratch}
        study = cy.simulate(**arguments | options, progress=sys.stderr.isatty())
        study.save(out / "study.npz")
        write_table(study.estimates, out / "estimates.csv")
        write_table(study.intervals, out / "intervals.csv")
        if arguments.get("prior"):
            write_table(study.posteriors, out / "posteriors.csv")
        if arguments["hypotheses"]:
            write_table(study.rates, out / "rates.csv")
        for name, figure in _figures(study):
            write_figure(figure, out / name, kinds)
    print(f"{study}\n\nThe tables, the figures and study.npz are in {out}.")


def _figures(study: cy.Study) -> Iterator[tuple[str, Figure]]:
    """Curves along epsilon if it varies, else along units. Users' names stay out of paths."""
    arms = study._arms
    for number, arm in enumerate(arms, 1):
        totals, shares = arm.settings["units"], arm.settings["epsilon"]
        x, other = ("epsilon", "units") if len(shares) > 1 else ("units", "epsilon")
        for value in (values := totals if other == "units" else shares):
            suffix = f"_arm_{number}" if len(arms) > 1 else ""
            suffix += f"_{other}_{value:g}" if len(values) > 1 else ""
            title = ", ".join([*map(literal, arm.names.values()), f"{other} = {value:g}"])
            for name, figure in _along(study, x, arm.names | {other: value}):
                figure.suptitle(title, fontsize=10)
                yield name + suffix, figure


def _along(study: cy.Study, x: str, where: dict[str, Any]) -> Iterator[tuple[str, Figure]]:
    settings = study.settings
    for number, hypothesis in enumerate(settings["hypotheses"], 1):
        figure, panels = _row(len(settings["tests"]))
        for ax, test in zip(panels, settings["tests"], strict=True):
            last = ax is panels[-1]
            cy.plots.rates(study, hypothesis=hypothesis, test=test, legend=last, ax=ax, **where)
        top = max(ax.get_ylim()[1] for ax in panels)
        for ax in panels:
            ax.set_ylim(0, top)
        yield f"rates_{number}", figure
    where = where | {"known": study.estimates["known"].iloc[0]}
    table = selected(study.estimates, where).dropna(subset="rmse")
    if not (names := list(dict.fromkeys(table["parameter"]))):
        return
    figure, panels = _row(len(names))
    for ax, name in zip(panels, names, strict=True):
        cy.plots.by_beta(
            table[table["parameter"] == name], x, "rmse", legend=ax is panels[-1], ax=ax
        )
        ax.set(title=literal(name), ylabel="Root mean squared error")
    yield "rmse", figure
    for method in dict.fromkeys(selected(study.intervals, where)["method"]):
        figure, panels = _row(len(names))
        for ax, name in zip(panels, names, strict=True):
            chosen = where | {"parameter": name, "method": method}
            cy.plots.coverage(study, x=x, legend=ax is panels[-1], ax=ax, **chosen)
            ax.set_title(f"{literal(name)}, {method}")
        yield f"coverage_{method}", figure


def _row(panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * panels + 1.2, 3.8), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]
