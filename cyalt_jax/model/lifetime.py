"""The base of every model: one pure function of time, stress and parameters."""

import copy
import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.data.design import Design, split_by_cause
from cyalt_jax.data.layout import Layout, PerCell, PerInspection, along_profiles, cells_from
from cyalt_jax.errors import CyaltError
from cyalt_jax.model import incidence
from cyalt_jax.model.editions import Edition, edition_of, recorded
from cyalt_jax.model.life_distribution import Life
from cyalt_jax.model.parameters import Domain
from cyalt_jax.model.running_integral import (
    FEWEST_TIMES,
    Span,
    Table,
    integral_to,
    is_worth_a_table,
    span_of,
    tabulated,
)
from cyalt_jax.model.use_conditions import Condition, design_naming, one_unit_under
from cyalt_jax.model.values import Named, Theta, as_theta, named, parameter_vector
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.component import (
    Component,
    defining_class,
    forget_outdated,
    is_built_in,
    value_key,
)
from cyalt_jax.stress.profile_base import Profile, Rate

Times = Float[Array, " time"]
# One number, or one for each cause: in order, or by name.
Value = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]
Kind = TypeVar("Kind", bound="LifetimeModel")

# If a class defines several, the first is used: a closed form beats an integral.
FORMS = ("cumulative_hazard", "cdf", "hazard")
# With no table, each time under a periodic stress takes thousands of nodes, which fill the memory.
_TIMES_AT_ONCE = 8


class LifetimeModel(Component):
    """The base of every model: one JAX function of time, stress and parameters.

    Subclass with `parameters` and one of `hazard`, `cumulative_hazard` and `cdf`, and pass an
    instance as `model=`. Write the function with jax.numpy, for one time. A stress is a number, or
    a vector if there are several stress variables. The two that you leave out follow from it, and
    take arrays of times. `life` gives the density, quantiles and mean as well.

    Attributes:
        parameters: Maps each parameter's name to its `Domain`, such as `cy.POSITIVE`.
        causes: Optional names of two or more causes of failure. The function then returns one value
            for each, in order or by name: the cause-specific hazards, their integrals, or the
            probabilities of having failed from each cause.
        equation: Optional text that a fit prints.
        roles: Optionally maps parameters to what they are for: "scale", "stress" (its effect) or
            "shape". `Fit.check_groups` and `life_bound` need the scale, and ask if it is unclear.

    Example:
        >>> class Gompertz(cy.LifetimeModel):
        ...     parameters = {"a0": cy.REAL, "a1": cy.REAL, "ageing": cy.POSITIVE}
        ...
        ...     def hazard(self, t, stress, p):
        ...         return jnp.exp(p["a0"] + p["a1"] * stress + p["ageing"] * t)
        >>> print(Gompertz())
        Gompertz
    """

    parameters: Mapping[str, Domain] = {}
    causes: tuple[str, ...] = ()
    equation: str = ""
    roles: Mapping[str, str] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        forget_outdated(cls, FORMS, {"equation": ""})
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    def hazard(self, t: Array, stress: Array, p: Named) -> Value:
        """The failure rate. It is integrated for you along any profile.

        Args:
            t: One time.
            stress: The stress at that time. A model that follows from another function takes it as
                constant, or takes a profile in its place.
            p: The parameters by name.
        """
        return self._life_under(stress, p).hazard(t)

    def cumulative_hazard(self, t: Array, profile: Profile, p: Named) -> Value:
        """Minus the log of the survival probability.

        Args:
            t: One time.
            profile: The unit's stress history. Read it with `profile.stress(t)` or
                `profile.integrate(f, t)`.
            p: The parameters by name.
        """
        return -self._life_under(profile, p).logsf(t)

    def cdf(self, t: Array, profile: Profile, p: Named) -> Value:
        """The probability of having failed by `t` under `profile`, with the parameters `p`."""
        return self._life_under(profile, p).cdf(t)

    def start(self, time: Array) -> Mapping[str, ArrayLike]:
        """Optional rough values of some parameters, by name, given a typical `time` to failure."""
        return {}

    def life(
        self,
        params: Mapping[str, ArrayLike],
        *,
        at: Condition | None = None,
        cause: str | None = None,
        design: Design | None = None,
    ) -> Life:
        """The distribution of life at given parameters. It works under `jit`, `grad` and `vmap`.

        Args:
            params: A value for every parameter, by name.
            at, cause: As in `Fit.quantile`.
            design: A design that tells the order of named stress variables and the categories of
                factors, where the model does not.

        Returns:
            A `Life`.

        Example:
            >>> model = cy.Model(cy.Exponential(), cy.NoStress())
            >>> model.life({"alpha0": 0}).sf([0, 1]).round(3).tolist()
            [1.0, 0.368]
        """
        model, (profile,) = self._under([at], design)
        theta = _theta_from(model, params)
        return Life(up_to_date(model if cause is None else OneCause(model, cause)), theta, profile)

    def cell_probabilities(self, params: Mapping[str, ArrayLike], design: Design) -> PerCell:
        """The probability of each cell. It works under `jit`, `grad` and `vmap`.

        Args:
            params: A value for every parameter, by name.
            design: The groups and their inspection times.

        Returns:
            An array [group, cell], laid out like the `counts` of `Data`. A model with causes adds
            cells for each cause.
        """
        validation.require_x64()
        model = self._bound_to(validation.instance(design, Design, "design"))
        design._require_cells("cell_probabilities")
        model._check_stresses(design)
        layout = split_by_cause(design, self.causes).layout
        return cell_probabilities(up_to_date(model), _theta_from(model, params), layout)

    def parameters_for(self, design: Design) -> Mapping[str, Domain]:
        """`parameters` on this `design`, whose categories give a formula's factors their slopes."""
        return self._bound_to(validation.instance(design, Design, "design")).parameters

    def __str__(self) -> str:
        return repr(self).removesuffix("()")

    def _under(
        self, conditions: Sequence[Condition | None], design: Design | None = None
    ) -> tuple["LifetimeModel", list[Profile]]:
        """The model tied to the stress variables, and each condition as a profile that it takes."""
        validation.require_x64()
        is_stated = design is not None
        design = design_naming(conditions) if design is None else design
        model = self._bound_to(validation.instance(design, Design, "design"))
        levels = design.layout.levels
        if not is_stated and model is self and len(design.stress_names or ()) > 1:
            raise CyaltError(
                f"The model ({self}) takes its stress variables by position. List their levels in "
                "its order, in place of naming them."
            )
        is_needed = model._uses_stress and (not is_stated or levels.shape[-1] > 1 or np.any(levels))
        if is_needed and any(at is None for at in conditions):
            raise CyaltError(
                "Give the use condition, as in at=25 or at=cy.Cyclic(0, 0.27, 0.5). If the model "
                "ignores stress, any level will do."
            )
        read = model._variables_read(levels.shape[-1])
        units = [one_unit_under(at, design, read) for at in conditions]
        for unit in units:
            model._check_stresses(unit)
        return model, [unit.stresses[0] for unit in units]

    def _life_under(self, stress: Any, p: Named) -> Life:
        """For the functions that a model does not define. `p` may hold other parameters too."""
        if self.causes:
            raise CyaltError(
                f"The model ({self}) has several causes. Use model.life(params, at=...) for all of "
                "them together, with cause=... for one."
            )
        own = {k: v for k, v in p.items() if k in self.parameters} if isinstance(p, Mapping) else p
        return self.life(own, at=stress)

    def _life_from_text(self, cause: str) -> str:
        if self._form == "cdf":
            return f"{cause}, with the other causes acting"
        return f"the cause-specific hazard of {cause} (its life alone only if independent)"

    @property
    def _form(self) -> str:
        """The function that has the last word: a subclass's replaces any of its parents'."""
        author = defining_class(type(self), FORMS)
        return next(name for name in FORMS if name in vars(author))

    @property
    def _uses_stress(self) -> bool:
        return True

    @property
    def _slopes(self) -> tuple[str, ...]:
        """The parameters that are known to be 0 where stress has no effect."""
        return ()

    def _bound_to(self, design: Design) -> "LifetimeModel":
        """The model with its formulas tied to the design's variables and categories."""
        return self

    def _variables_read(self, variables: int) -> set[int]:
        """The positions of the stress variables that life can depend on."""
        return set(range(variables))

    def _check_stresses(self, design: Design) -> None:
        """Raise `CyaltError` if the model cannot take the design's stresses."""

    @property
    def _has_closed_part(self) -> bool:
        return self._form != "hazard"

    @property
    def _has_hazard_part(self) -> bool:
        """Competing risks can have both this and a closed part, for different causes."""
        return self._form == "hazard"

    @recorded
    def _closed_part(self, t: Array, profile: Profile, p: Named) -> Array:
        return self._as_array(getattr(self, self._form)(t, profile, p))

    @recorded
    def _hazard_part(self, t: Array, stress: Array, p: Named) -> Array:
        return self._as_array(self.hazard(t, stress, p))

    def _value(self, t: Array, profile: Profile, p: Named) -> Array:
        """The cdf if that is the form, else the cumulative hazard; by cause if there are any."""
        if not self._has_hazard_part:
            return self._closed_part(t, profile, p)
        if (table := vars(self).get("_integral_table")) is None:
            integral = profile.integrate(lambda u, stress: self._hazard_part(u, stress, p), t)
        else:
            integral = integral_to(self._hazard_part_at(p), profile, table, t)
        return integral + self._closed_part(t, profile, p) if self._has_closed_part else integral

    def _hazard_part_at(self, p: Named) -> Rate:
        return lambda t, level: self._hazard_part(t, level[0] if len(level) == 1 else level, p)

    def _integral_table_for(self, p: Named, profile: Profile, span: Span) -> Table | None:
        """None if the model has no integral that a table would shorten."""
        is_worthwhile = self._has_hazard_part and is_worth_a_table(self._hazard_part_at(p), profile)
        return tabulated(self._hazard_part_at(p), profile, span) if is_worthwhile else None

    def _with_integral_table(self, table: Table | None) -> Self:
        """A copy that holds only for the parameters and the profile of the `table`."""
        if table is None:
            return self
        reading = copy.copy(self)
        vars(reading)["_integral_table"] = table
        return reading

    def _tabulated(self, p: Named, profile: Profile, times: Times) -> Self:
        """A copy that is quick at these parameters, under this profile, and among these times."""
        if len(times) < FEWEST_TIMES:
            return self
        return self._with_integral_table(self._integral_table_for(p, profile, span_of(times)))

    def _as_array(self, value: Value) -> Array:
        if isinstance(value, Mapping):
            value = [value[cause] for cause in self.causes]
        return jnp.asarray(value, float)

    def _values(self, p: Named, profile: Profile, times: Times) -> Array:
        value = functools.partial(self._value, profile=profile, p=p)
        is_integrated = self._has_hazard_part and "_integral_table" not in vars(self)
        if is_integrated and profile.period is not None and len(times) > _TIMES_AT_ONCE:
            # A shorter last piece would be compiled apart.
            pieces = jnp.pad(times, (0, -len(times) % _TIMES_AT_ONCE), "edge")
            values = jax.lax.map(jax.vmap(value), pieces.reshape(-1, _TIMES_AT_ONCE))
            return values.reshape(-1, *values.shape[2:])[: len(times)]
        return jax.vmap(value)(times)

    def _tails(self, p: Named, profile: Profile, times: Times) -> tuple[Times, Times]:
        """The probabilities of having failed and of still working."""
        values = self._values(p, profile, times)
        return self._tails_from(values.sum(1) if self.causes else values)

    def _hazards(self, p: Named, profile: Profile, times: Times) -> Times:
        """The cumulative hazard of all causes together."""
        values = self._values(p, profile, times)
        total = values.sum(1) if self.causes else values
        return incidence.hazard_of(total, 1 - total) if self._form == "cdf" else total

    def _shifted_tails(
        self, p: Named, profile: Profile, times: Times, shift: ArrayLike
    ) -> tuple[Times, Times]:
        """F and S, had the log exposure been lower by `shift` at all times.

        In a model that has no exposure, the cumulative hazard stands in for it.
        """
        hazard = incidence.hazard_of(*self._tails(p, profile, times))
        return incidence.tails_of(jnp.where(jnp.isinf(hazard), jnp.inf, hazard / jnp.exp(shift)))

    def _closed_log_mean(self, p: Named, profile: Profile) -> Array | None:
        """None if the mean life has to be integrated."""
        return None

    def _tails_from(self, value: Array) -> tuple[Array, Array]:
        return (value, 1 - value) if self._form == "cdf" else incidence.tails_of(value)

    def _tails_at(self, p: Named, layout: Layout) -> tuple[PerInspection, PerInspection]:
        def in_group(profile: Profile, times: Times) -> tuple[Times, Times]:
            return self._tabulated(p, profile, times)._tails(p, profile, times)

        return along_profiles(in_group, layout)

    def _cause_shares(self, p: Named, profile: Profile, times: Times) -> Array:
        """[interval, cause]: each cause's share of the failures between these inspections."""
        if self._form == "cdf":
            return incidence.shares_of_increments(self._values(p, profile, times))
        model = self._with_integral_table(self._integral_table_for(p, profile, span_of(times)))
        return incidence.shares_from_hazards(
            lambda grid: model._values(p, profile, grid), times, profile._refinement
        )

    @recorded
    def _start(self, time: Array) -> dict[str, ArrayLike]:
        return dict(self.start(time))


def _theta_from(model: LifetimeModel, params: Mapping[str, ArrayLike]) -> Theta:
    if validation.is_traced(params):
        return as_theta(model, params)
    return jnp.asarray(parameter_vector(model, params))


@compiled_quickly
def cell_probabilities(model: LifetimeModel, theta: Theta, layout: Layout) -> PerCell:
    """p(theta), with `theta` in the order of `model.parameters`."""
    p, shares = named(model, theta), None
    if layout.causes:
        shares = along_profiles(lambda profile, t: model._cause_shares(p, profile, t), layout)
    cells = cells_from(layout, *model._tails_at(p, layout), shares)
    # A cdf that falls is no model, and must not pass for one that predicts no failures.
    return cells if is_built_in(model) else jnp.where(cells < -1e-12, jnp.nan, cells)


@dataclass(frozen=True)
class _Identity:
    """What compiled code is cached by: a model's class and attributes, and any user's code."""

    settings: Hashable
    edition: Edition | None


@dataclass(frozen=True)
class _Static:
    """A model as the part of a pytree that is not traced."""

    identity: _Identity
    model: LifetimeModel = field(compare=False)


def _flatten(model: LifetimeModel) -> tuple[tuple[()], _Static]:
    model = model if "_identity" in vars(model) else up_to_date(model)
    return (), _Static(vars(model)["_identity"], model)


def _unflatten(static: _Static, _: object) -> LifetimeModel:
    return static.model


class OneCause(LifetimeModel):
    """The life that a `cause` gives alone, or its incidence if the model states only that."""

    def __init__(self, model: LifetimeModel, cause: str) -> None:
        if not model.causes:
            raise CyaltError(f"The model ({model}) has no causes. Leave out `cause`.")
        self.model = unrecorded(model)
        self.cause = validation.choice(cause, model.causes, "cause")
        self.parameters = model.parameters

    def cdf(self, t: Array, profile: Profile, p: Named) -> Array:
        return self._life_under(profile, p).cdf(t)

    def __str__(self) -> str:
        return self.model._life_from_text(self.cause)

    @property
    def _uses_stress(self) -> bool:
        return self.model._uses_stress

    def _variables_read(self, variables: int) -> set[int]:
        return self.model._variables_read(variables)

    @property
    def _form(self) -> str:
        return "cdf" if self.model._form == "cdf" else "cumulative_hazard"

    @recorded
    def _closed_part(self, t: Array, profile: Profile, p: Named) -> Array:
        return self.model._value(t, profile, p)[self.model.causes.index(self.cause)]


def up_to_date(model: Kind) -> Kind:
    """A copy of the model as it computes now, so that a change never meets stale code."""
    require_complete(model)
    settings = value_key(model), tuple(model.parameters.items()), tuple(model.causes)
    current = unrecorded(model)
    edition = None if is_built_in(model) else edition_of(current, settings)
    if vars(model).get("_identity") == (identity := _Identity(settings, edition)):
        return model
    vars(current)["_identity"] = identity
    return current


def unrecorded(model: Kind) -> Kind:
    """A copy whose code runs as it is when it is called."""
    plain = copy.copy(model)
    vars(plain).pop("_identity", None)
    return plain


def require_unchanged(model: Kind) -> Kind:
    """Estimates mean nothing under code other than that which was fitted."""
    validation.require_x64()
    then = _flatten(model)[1].identity
    if then.edition and not then.edition.describes(unrecorded(model)):
        raise CyaltError(
            f"The code of the model ({model}) reads a variable that has changed since this result "
            "was computed. Restore it or fit again, and keep such settings in attributes."
        )
    return model


def require_complete(model: LifetimeModel) -> None:
    kind, causes = type(model), model.causes
    if defining_class(kind, FORMS) is LifetimeModel or not model.parameters:
        raise CyaltError(f"{model!r} must define `parameters` and one of: {', '.join(FORMS)}.")
    require_domains(model)
    if defining_class(kind, ["cell_probabilities"]) is not LifetimeModel:
        raise CyaltError(
            f"{kind.__name__} defines cell_probabilities, which fits would ignore. Subclass "
            f"cy.LifetimeModel, and define one of: {', '.join(FORMS)}."
        )
    named_once = not isinstance(causes, str) and len(set(causes)) == len(causes) != 1
    if not (named_once and all(isinstance(cause, str) for cause in causes)):
        raise CyaltError(
            f'The causes of {model!r} must be two or more names, as in ("wear", "shock").'
        )


def require_domains(part: Any) -> None:
    domains = part.parameters.values() if isinstance(part.parameters, Mapping) else [None]
    if not all(isinstance(domain, Domain) for domain in domains):
        raise CyaltError(
            f'The parameters of {part!r} must map names to domains, as in {{"sigma": cy.POSITIVE}}.'
        )
