"""What a model's formulas make of a design: terms it cannot separate, and variables left out."""

from collections.abc import Iterator

from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import Region
from cyalt_jax.errors import EstimationError
from cyalt_jax.model.competing import CompetingRisks
from cyalt_jax.model.formula import Formula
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
