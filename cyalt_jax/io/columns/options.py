"""What the user says about a file, checked before it is opened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns import vocabulary
from cyalt_jax.io.columns.notation import DECIMAL_MARKS

LAYOUTS = ("standard", "readout", "one-shot", "paper", "exact")
CODED_KINDS = ("failed", "censored", "left", "interval")


@dataclass(frozen=True)
class Options:
    """`named` maps plain headers to roles, and `codes` bare words to kinds, in the order given.

    `variables` are the names in a formula, which make stresses of the columns that they match.
    """

    named: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[str, str] = field(default_factory=dict)
    variables: Sequence[str] = ()
    layout: str | None = None
    decimal: str | None = None
    cumulative: bool | None = None
    start_date: str | None = None
    scheduled: bool = False
    assume_lifetimes: bool = False

    def __post_init__(self) -> None:
        if self.layout is not None:
            validation.choice(self.layout, LAYOUTS, "layout")
        for name in ("cumulative", "assume_lifetimes"):
            if (flag := getattr(self, name)) not in (None, True, False):
                raise CyaltError(f"{name} must be True or False, but got {flag!r:.60}.")
        if self.decimal is not None:
            validation.choice(self.decimal, DECIMAL_MARKS, "decimal mark")


def named_roles(columns: object) -> dict[str, str]:
    if not isinstance(columns, Mapping | None):
        raise CyaltError('columns must map roles to headers, as in {"count": "Rejects"}.')
    named: dict[str, str] = {}
    for role, headers in (columns or {}).items():
        validation.choice(role, vocabulary.ROLES, "role in columns")
        for header in validation.listed(headers, f"columns[{role!r}]"):
            if named.setdefault(vocabulary.plain(str(header)), role) != role:
                raise CyaltError(f"columns gives {header!r} two roles. Keep one.")
    return named


def coded_kinds(codes: object) -> dict[str, str]:
    if not isinstance(codes, Mapping | None):
        raise CyaltError('codes must map kinds to codes, as in {"failed": 2, "censored": 1}.')
    kinds: dict[str, str] = {}
    for kind, given in (codes or {}).items():
        validation.choice(kind, CODED_KINDS, "kind in codes")
        for code in validation.listed(given, f"codes[{kind!r}]"):
            if kinds.setdefault(vocabulary.bare(str(code)), kind) != kind:
                raise CyaltError(f"codes gives {code!r} two meanings. Keep one.")
    return kinds
