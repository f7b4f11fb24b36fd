"""A TOML file as the arguments of `cy.simulate`."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.io.tables.sources import decoded
from cyalt_jax.io.text import parsing

FORMAT_VERSION = 3
_LARGEST = 1_000_000
_AS_THEY_ARE = (
    *("truth", "betas", "tests", "units", "replications", "seed", "intervals", "resamples"),
    *("known", "start", "level", "confidence", "covariance", "bootstrap"),
    *("loss", "solver", "search", "prior", "draws", "calibrate"),
)
_SECTIONS = (
    *("model", "true_model", "design", "monitoring", "hypotheses", "quantities"),
    *("contamination", "tolerate", "samples"),
)
_OUTLIERS = ("epsilon", "group", "cells", "params", "model")
_QUANTITIES = {
    "quantile": cy.Quantile,
    "reliability": cy.Reliability,
    "acceleration_factor": cy.AccelerationFactor,
}


def read_study(path: Path) -> dict[str, Any]:
    """The arguments of `cy.simulate` that the file states."""
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST + 1)
        if len(content) > _LARGEST:
            raise cy.CyaltError("A study file holds settings only, and at most 1 MB of them.")
        text, is_guess = decoded("It", content)
        if is_guess:
            raise cy.CyaltError("It is not UTF-8 text. Save it as UTF-8.")
        return _arguments(tomllib.loads(text), path.parent)
    except OSError as error:
        raise cy.CyaltError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise cy.CyaltError(f"{path} is not valid TOML: {error}.") from None
    except cy.CyaltError as error:
        raise cy.CyaltError(f"{path}: {error}") from None


def _arguments(file: dict[str, Any], folder: Path) -> dict[str, Any]:
    if validation.whole(file.pop("version", FORMAT_VERSION), "version", 1) > FORMAT_VERSION:
        raise cy.CyaltError("It is for a newer cyalt-jax. Upgrade to run it.")
    _section(file, "the file", (*_AS_THEY_ARE, *_SECTIONS), ("truth", "betas"))
    if ("design" in file) == ("monitoring" in file):
        raise cy.CyaltError(
            "Give either a [design], with inspections, or a [monitoring], for exact times."
        )
    kind = "design" if "design" in file else "monitoring"
    designs = _one_or_several(file[kind], kind, _design if kind == "design" else _monitoring)

    def model_from(table: Any, where: str) -> cy.LifetimeModel:
        return _model(table, where, _first(designs))

    def outliers_from(table: Any, where: str) -> cy.Contamination:
        stated = _section(table, where, _OUTLIERS, _OUTLIERS[:1])
        if "model" in stated:
            stated["model"] = model_from(stated["model"], where)
        return cy.Contamination(**stated)

    models = _one_or_several(file.get("model", {}), "model", model_from)
    arguments = {name: file[name] for name in _AS_THEY_ARE if name in file}
    if "true_model" in file:
        arguments["true_model"] = model_from(file["true_model"], "[true_model]")
    if "contamination" in file:
        stated = file["contamination"]
        arguments["contamination"] = _one_or_several(stated, "contamination", outliers_from)
    if "tolerate" in file:
        arguments["tolerate"] = outliers_from(file["tolerate"], "[tolerate]")
    if "samples" in file:
        arguments["samples"] = _samples(folder / str(file["samples"]))
    nulls, quantities = (_section(file.get(x, {}), f"[{x}]") for x in ("hypotheses", "quantities"))
    return arguments | {
        "design": designs,
        "model": models,
        "hypotheses": {name: _hypothesis(name, x, _first(models)) for name, x in nulls.items()},
        "quantities": {name: _quantity(name, entry) for name, entry in quantities.items()},
    }


def _one_or_several(table: Any, name: str, read: Callable[[Any, str], Any]) -> Any:
    """Several are each in a table of their own, such as [model.weibull]."""
    entries = _section(table, f"[{name}]")
    is_one = bool({"causes", "varying", "params", "categories"} & set(entries))
    if is_one or not entries or not all(isinstance(x, Mapping) for x in entries.values()):
        return read(entries, f"[{name}]")
    return {label: read(entry, f"[{name}.{label}]") for label, entry in entries.items()}


def _first(given: Any) -> Any:
    return next(iter(given.values())) if isinstance(given, Mapping) else given


def _design(table: Any, where: str) -> cy.Design:
    return cy.Design(**_plan(table, where, ["inspections"], ["withdrawals"]))


def _monitoring(table: Any, where: str) -> cy.Design:
    return cy.Monitoring(**_plan(table, where, [], ["until", "failures", "removals", "staggered"]))


def _plan(table: Any, where: str, required: list[str], optional: list[str]) -> dict[str, Any]:
    required, names = ["stresses", "units", *required], ("labels", "stress_names", "categories")
    plan = _section(table, where, (*required, *optional, *names), required)
    _section(plan.get("categories", {}), "categories")
    return plan | {"stresses": list(map(_stress, validation.listed(plan["stresses"], "stresses")))}


def _stress(given: Any) -> Any:
    return parsing.profile(given) if isinstance(given, str) else given


def _model(table: Any, where: str, design: cy.Design) -> cy.LifetimeModel:
    names = _section(table, where, ("distribution", "link", "unit", "varying", "causes"))
    if "causes" in names:
        # What is stated beside the causes holds for each that does not say otherwise.
        causes = _section(names.pop("causes"), f"the causes of {where}")
        own = {cause: names | _section(x, f"the cause {cause!r}") for cause, x in causes.items()}
        return cy.CompetingRisks({k: _model(x, f"the cause {k!r}", design) for k, x in own.items()})
    unit = None if "unit" not in names else str(names["unit"])
    family = names.get("distribution", "lognormal")
    model = parsing.model_of(family, names.get("link"), unit, design)
    shapes = _section(names.get("varying", {}), f"`varying` in {where}")
    varying = {shape: cy.Formula(str(formula)) for shape, formula in shapes.items()}
    return cy.Model(model.distribution, model.link, varying=varying)._bound_to(design)


def _quantity(name: str, entry: Any) -> Any:
    where, kinds = f"the quantity {name!r}", ("mean", *_QUANTITIES)
    stated = _section(entry, where, (*kinds, "at", "cause", "probability"))
    if len(chosen := [kind for kind in kinds if kind in stated]) != 1:
        raise cy.CyaltError(f"Give {where} just one of: {', '.join(kinds)}.")
    kind, value = chosen[0], stated.pop(chosen[0])
    if "probability" in stated and kind != "acceleration_factor":
        raise cy.CyaltError(f"In {where}, only an acceleration_factor takes a probability.")
    if "at" in stated:
        stated["at"] = _stress(stated["at"])
    if kind != "mean":
        return _QUANTITIES[kind](_stress(value) if "factor" in kind else value, **stated)
    if value is not True:
        raise cy.CyaltError(f"In {where}, write mean = true.")
    return cy.Mean(**stated)


def _samples(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError):
        raise cy.CyaltError(
            f"Cannot read the samples {path}. Save counts [replication, group, cell] there, with "
            "numpy.save."
        ) from None


def _hypothesis(name: str, entry: Any, model: cy.LifetimeModel) -> cy.Hypothesis:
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
