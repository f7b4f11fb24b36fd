"""What a model's formulas make of a design: terms it cannot separate, and variables left out."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from cyalt_jax.data.design import Design
from cyalt_jax.errors import EstimationError
from cyalt_jax.model.competing import CompetingRisks
from cyalt_jax.model.formula import Formula
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model


def require_separable(model: LifetimeModel, design: Design, region: Region) -> None:
    """Raise if the terms with free slopes are collinear. A constraint may yet separate them."""
    if region.constraint is not None:
        return
    free = {name for name, is_free in zip(model.parameters, region.free, strict=True) if is_free}
    for prefix, formula in _formulas(model):
        own = [name for name in formula.parameters if prefix + name in free]
        if reason := formula._collinearity(design, own):
            whose = f" of {prefix[:-1]}" if prefix else ""
            raise EstimationError(
                f"The formula{whose} is not identifiable: {reason}. Drop a term, fix its slope "
                "with `known`, or test at more combinations of the stresses."
            )


def category_without_failures(
    model: LifetimeModel, design: Design, region: Region, failed: Int[np.ndarray, " group"]
) -> str | None:
    """Why there is no estimate, if a factor of the scale has a category in no `failed` group."""
    if not (isinstance(model, Model) and isinstance(formula := model.link, Formula)):
        return None
    if not region.free[: len(formula.parameters)].all():
        return None
    levels = np.asarray(design.layout.levels)
    for name, source in formula._sources.items():
        in_failed = levels[failed, ..., source.position]
        for label, level in source.categories.items() if source.is_factor else ():
            if level in levels[..., source.position] and level not in in_failed:
                return (
                    f"There is no finite estimate, because no unit with {name} = {label} failed, "
                    "so an ever longer life fits it ever better. Leave out those units or the "
                    "factor, or fix a slope with `known`."
                )
    return None


def left_out_notes(model: LifetimeModel, design: Design) -> list[str]:
    names = design.stress_names or ()
    read = model._variables_read(len(names))
    unread = [name for position, name in enumerate(names) if position not in read]
    if not unread or not any(_formulas(model)):
        return []
    return [f"The formula leaves out {', '.join(unread)}, so life is taken not to depend on that."]


def _formulas(model: LifetimeModel, prefix: str = "") -> Iterator[tuple[str, Formula]]:
    """Each formula, after the prefix that its parameters have in the model."""
    if isinstance(model, CompetingRisks):
        for cause, part in model.models.items():
            yield from _formulas(part, f"{cause}_")
    elif isinstance(model, Model):
        links = {"": model.link} | {f"{shape}_": link for shape, link in model.varying.items()}
        yield from ((prefix + own, it) for own, it in links.items() if isinstance(it, Formula))
