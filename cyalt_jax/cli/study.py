"""`cyalt simulate`: a study from a TOML file."""

import sys
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.cli.results import results_in
from cyalt_jax.io.text import parsing
from cyalt_jax.plots.style import literal
from cyalt_jax.reports.output import figure_formats, write_figure, write_table

# Version 2 added `loss` and [monitoring].
FORMAT_VERSION = 2
_LARGEST = 1_000_000
_AS_THEY_ARE = (
    *("truth", "betas", "tests", "units", "replications", "seed"),
    *("known", "start", "level", "confidence", "covariance", "bootstrap", "loss", "solver"),
)
_SECTIONS = ("model", "design", "monitoring", "hypotheses", "contamination", "tolerate")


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
        if arguments["hypotheses"]:
            write_table(study.rates, out / "rates.csv")
        for name, figure in _figures(study):
            write_figure(figure, out / name, kinds)
    print(f"{study}\n\nThe tables, the figures and study.npz are in {out}.")


def read_study(path: Path) -> dict[str, Any]:
    """The arguments of `cy.simulate` that the file states."""
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST + 1)
        if len(content) > _LARGEST:
            raise cy.CyaltError("A study file holds settings only, and at most 1 MB of them.")
        utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return _arguments(tomllib.loads(content.decode("utf-16" if utf16 else "utf-8-sig")))
    except OSError as error:
        raise cy.CyaltError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise cy.CyaltError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise cy.CyaltError(f"{path} is not valid TOML: {error}.") from None
    except cy.CyaltError as error:
        raise cy.CyaltError(f"{path}: {error}") from None


def _arguments(file: dict[str, Any]) -> dict[str, Any]:
    if validation.whole(file.pop("version", FORMAT_VERSION), "version", 1) > FORMAT_VERSION:
        raise cy.CyaltError("It is for a newer cyalt-jax. Upgrade to run it.")
    _section(file, "the file", (*_AS_THEY_ARE, *_SECTIONS), ("truth", "betas"))
    design = _design(file)
    names = _section(file.get("model", {}), "[model]", ("distribution", "link", "unit"))
    unit = None if "unit" not in names else str(names["unit"])
    model = parsing.model_of(
        names.get("distribution", "lognormal"), names.get("link"), unit, design
    )
    arguments = {name: file[name] for name in _AS_THEY_ARE if name in file}
    for name in ("contamination", "tolerate"):
        if name in file:
            keys = ("epsilon", "group", "cells", "params")
            arguments[name] = cy.Contamination(**_section(file[name], f"[{name}]", keys, keys[:1]))
    nulls = _section(file.get("hypotheses", {}), "[hypotheses]")
    hypotheses = {name: _hypothesis(name, entry, model) for name, entry in nulls.items()}
    return arguments | {"design": design, "model": model, "hypotheses": hypotheses}


def _design(file: Mapping[str, Any]) -> cy.Design:
    if ("design" in file) == ("monitoring" in file):
        raise cy.CyaltError(
            "Give either a [design], with inspections, or a [monitoring], for exact times."
        )
    required, names = ["stresses", "units"], ("labels", "stress_names", "categories")
    if "design" in file:
        required.append("inspections")
        plan = _section(file["design"], "[design]", (*required, "withdrawals", *names), required)
    else:
        allowed = (*required, "until", "failures", "staggered", *names)
        plan = _section(file["monitoring"], "[monitoring]", allowed, required)
    _section(plan.get("categories", {}), "categories")
    plan["stresses"] = [
        parsing.profile(stress) if isinstance(stress, str) else stress
        for stress in validation.listed(plan["stresses"], "stresses")
    ]
    return cy.Design(**plan) if "design" in file else cy.Monitoring(**plan)


def _hypothesis(name: str, entry: Any, model: cy.Model) -> cy.Hypothesis:
    entry = {"null": entry} if isinstance(entry, str) else entry
    _section(entry, f"the hypothesis {name!r}", ("null", "known"), ("null",))
    return parsing.hypothesis(str(entry["null"]), model, entry.get("known", {}))


def _section(
    table: Any, where: str, allowed: Sequence[str] | None = None, required: Sequence[str] = ()
) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise cy.CyaltError(f"Expected a table of key = value for {where}, not {table!r:.60}.")
    for key in table if allowed else ():
        validation.choice(key, allowed or (), f"key in {where}:")
    if missing := [key for key in required if key not in table]:
        raise cy.CyaltError(f"Add {', '.join(missing)} to {where}.")
    return dict(table)


def _figures(study: cy.Study) -> Iterator[tuple[str, Figure]]:
    """Curves along epsilon if it varies, else along units. Users' names stay out of paths."""
    settings = study.settings
    x, other = ("epsilon", "units") if len(settings["epsilon"]) > 1 else ("units", "epsilon")
    for value in settings[other]:
        suffix = f"_{other}_{value:g}" if len(settings[other]) > 1 else ""
        for number, hypothesis in enumerate(settings["hypotheses"], 1):
            figure, panels = _row(len(settings["tests"]), f"{other} = {value:g}")
            for ax, test in zip(panels, settings["tests"], strict=True):
                last = ax is panels[-1]
                cy.plots.rates(
                    study, hypothesis=hypothesis, test=test, legend=last, ax=ax, **{other: value}
                )
            top = max(ax.get_ylim()[1] for ax in panels)
            for ax in panels:
                ax.set_ylim(0, top)
            yield f"rates_{number}{suffix}", figure
        table = study.estimates
        table = table[(table[other] == value) & (table["known"] == table["known"].iloc[0])]
        figure, panels = _row(table["parameter"].nunique(), f"{other} = {value:g}")
        for ax, (name, rows) in zip(panels, table.groupby("parameter", sort=False), strict=True):
            cy.plots.by_beta(rows, x, "rmse", legend=ax is panels[-1], ax=ax)
            ax.set(title=literal(name), ylabel="Root mean squared error")
        yield f"rmse{suffix}", figure


def _row(panels: int, title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * panels + 1.2, 3.8), layout="constrained")
    figure.suptitle(title, fontsize=10)
    return figure, figure.subplots(1, panels, squeeze=False)[0]
