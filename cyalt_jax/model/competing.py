"""Independent causes of failure, each with a model of its own."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import Params
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.editions import recorded
from cyalt_jax.model.lifetime import FORMS, LifetimeModel, require_complete, unrecorded
from cyalt_jax.model.parameters import prefixed, prefixed_in, unprefixed
from cyalt_jax.model.values import Named
from cyalt_jax.runtime.component import defining_class
from cyalt_jax.stress.profile_base import Profile


class CompetingRisks(LifetimeModel):
    """A unit fails from whichever of several independent causes strikes first.

    Args:
        models: Maps each cause's name to the model of the life that it would give alone. The
            parameters are those models', each after its cause's name.

    Example:
        >>> causes = {"wear": cy.Model(cy.Weibull()), "shock": cy.Model(cy.Exponential())}
        >>> list(cy.CompetingRisks(causes).parameters)
        ['wear_alpha0', 'wear_alpha1', 'wear_sigma', 'shock_alpha0', 'shock_alpha1']
    """

    def __init__(self, models: Mapping[str, LifetimeModel]) -> None:
        if not isinstance(models, Mapping) or len(models) < 2:
            raise CyaltError(
                "CompetingRisks takes a model for each of two or more causes, as in "
                '{"wear": cy.Model(cy.Weibull()), "shock": cy.Model(cy.Exponential())}.'
            )
        self.models: Mapping[str, LifetimeModel] = Params(
            (str(cause), _checked_part(model, cause)) for cause, model in models.items()
        )
        if any(model.causes for model in self.models.values()):
            raise CyaltError("A cause's model cannot have causes itself. List them all at once.")
        parts = [prefixed(cause, model.parameters) for cause, model in self.models.items()]
        self.parameters = Params(pair for part in parts for pair in part.items())
        if len(self.parameters) < sum(map(len, parts)):
            raise CyaltError("Two causes would share the name of a parameter. Rename a cause.")
        self.causes = tuple(self.models)

    @property
    def equation(self) -> str:  # type: ignore[override]
        """Each cause's equation, as text."""
        return ";  ".join(
            f"{cause}: {prefixed_in(model.equation, cause, model.parameters) or model}"
            for cause, model in self.models.items()
        )

    def cumulative_hazard(self, t: Array, profile: Profile, p: Named) -> Array:
        return self._by_cause(p, lambda model, own: _hazard_alone(model, t, profile, own))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({dict(self.models)!r})"

    def __str__(self) -> str:
        return " against ".join(f"{cause} ({model})" for cause, model in self.models.items())

    def _life_from_text(self, cause: str) -> str:
        return f"{cause} alone"

    @property
    def _uses_stress(self) -> bool:
        return any(model._uses_stress for model in self.models.values())

    @property
    def _integrated(self) -> list[bool]:
        """Which causes are given by their hazards, unless a subclass has a form of its own."""
        is_own = defining_class(type(self), FORMS) is not CompetingRisks
        return [model._has_hazard_part and not is_own for model in self.models.values()]

    @property
    def _has_closed_part(self) -> bool:
        return super()._has_closed_part and not all(self._integrated)

    @property
    def _has_hazard_part(self) -> bool:
        return super()._has_hazard_part or any(self._integrated)

    @recorded
    def _closed_part(self, t: Array, profile: Profile, p: Named) -> Array:
        if not any(self._integrated):
            return self._as_array(getattr(self, self._form)(t, profile, p))
        return self._by_cause(
            p,
            lambda model, own: (
                0.0 if model._has_hazard_part else _hazard_alone(model, t, profile, own)
            ),
        )

    @recorded
    def _hazard_part(self, t: Array, stress: Array, p: Named) -> Array:
        if not any(self._integrated):
            return self._as_array(self.hazard(t, stress, p))
        return self._by_cause(
            p,
            lambda model, own: (
                model._hazard_part(t, stress, own) if model._has_hazard_part else 0.0
            ),
        )

    def _by_cause(self, p: Named, read: Callable[[LifetimeModel, Named], ArrayLike]) -> Array:
        pairs = self.models.items()
        return self._as_array([read(m, unprefixed(cause, m.parameters, p)) for cause, m in pairs])

    @property
    def _slopes(self) -> tuple[str, ...]:
        return tuple(f"{cause}_{name}" for cause, m in self.models.items() for name in m._slopes)

    def _bound_to(self, design: Design) -> "CompetingRisks":
        models = {cause: model._bound_to(design) for cause, model in self.models.items()}
        if all(models[cause] is model for cause, model in self.models.items()):
            return self
        bound = unrecorded(self)
        CompetingRisks.__init__(bound, models)
        return bound

    def _variables_read(self, variables: int) -> set[int]:
        return set().union(*(model._variables_read(variables) for model in self.models.values()))

    def _check_stresses(self, design: Design) -> None:
        for model in self.models.values():
            model._check_stresses(design)


def _hazard_alone(model: LifetimeModel, t: Array, profile: Profile, p: Named) -> Array:
    return model._hazards(p, profile, jnp.reshape(t, 1))[0]


def _checked_part(model: LifetimeModel, cause: str) -> LifetimeModel:
    require_complete(validation.instance(model, LifetimeModel, f"{cause}'s model"))
    return unrecorded(model)
