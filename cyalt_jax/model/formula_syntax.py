"""From the text of a formula to its terms. The text is parsed, and never run as code.

sum         = product, {"+", product}
product     = interaction, {"*", interaction}
interaction = power, {":", power}
power       = atom, ["^", number]
atom        = name, ["==", label] | function, "(", name, [",", label], ")"
            | "1/", name | "1" | "(", sum, ")"
"""

import re
from collections.abc import Container
from typing import NamedTuple, NoReturn

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.links import TEMPERATURE_UNITS

FUNCTIONS = ("arrhenius", "log", "logit", "sqrt", "reciprocal", "factor")
MOST_TERMS = 200
_LONGEST, _DEEPEST, _HIGHEST_POWER = 4000, 20, 50
_OPTIONS = {"arrhenius": tuple(TEMPERATURE_UNITS), "logit": ("percent",)}
_NUMBER = r"-?(?:\d*\.)?\d+"
_TOKEN = re.compile(
    rf"""(?P<number>{_NUMBER}(?![\w.]))|(?P<name>\w[\w.]*)"""
    r"""|(?P<quoted>`[^`]+`|"[^"]+"|'[^']+')|(?P<symbol>\*\*|==|\S)"""
)
_HINTS = {
    "-": "Terms can only be added, and the intercept always stays",
    "~": "Give only the terms, with no response or ~",
    "/": "The only division is 1/x; for 11604.518/kelvin, write arrhenius(x)",
} | dict.fromkeys("`\"'", "This quote is never closed")


class Variable(NamedTuple):
    """One stress variable, transformed. `option` is a unit, a baseline, or the label after ==."""

    name: str
    function: str = ""
    option: str = ""
    power: float = 1.0

    @property
    def is_categorical(self) -> bool:
        return self.function in ("factor", "==")

    def written(self, taken: Container[str] = ()) -> str:
        """As in a formula. A name that is `taken` by something else is quoted."""
        text = quoted(self.name, self.name in taken)
        is_number = re.fullmatch(_NUMBER, self.option)
        option = self.option if is_number else quoted(self.option, self.option in taken)
        if self.function == "==":
            return f"({text} == {option})"
        if self.option and not (self.function == "arrhenius" and self.option == self.name):
            text = f"{text}, {option}"
        text = f"{self.function}({text})" if self.function else text
        return text if self.power == 1 else f"{text}^{self.power:.15g}"


# A product of variables. The intercept is the empty one.
Term = tuple[Variable, ...]


def quoted(name: str, always: bool = False) -> str:
    if name.isidentifier() and not always:
        return name
    return f'"{name}"' if "`" in name else f"`{name}`"


def terms_of(text: str) -> tuple[Term, ...]:
    """The terms in the order written, each once, without the intercept."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise CyaltError(
            f'A formula is a line of text, such as "arrhenius(celsius) + log(voltage)", but got '
            f"{text!r:.60}."
        )
    parser = _Parser(text)
    parser.take("~")
    terms = parser.sum()
    if parser.next.kind != "end":
        parser.unexpected("+, : or * (a name with spaces goes in `backticks`)")
    return tuple(term for term in terms if term)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    """A method for each rule of the grammar, which returns the terms that it has read."""

    def __init__(self, text: str) -> None:
        self.text, self.depth = re.sub(r"\s", " ", text), 0
        found = [_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(self.text)]
        self.tokens = [_Token("end", "", len(self.text.rstrip())), *reversed(found)]

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def take(self, *symbols: str) -> bool:
        if found := self.next.text in symbols:
            self.tokens.pop()
        return found

    def fail(self, problem: str, at: _Token) -> NoReturn:
        first = max(at.start - 60, 0)
        line, pointer = self.text[first : at.start + 30], " " * (at.start - first) + "^"
        stop = "" if problem[-1] in ".?" else "."
        raise CyaltError(
            f"Cannot read the formula at character {at.start + 1}. {problem}{stop}\n"
            f"    {line}\n    {pointer}"
        ) from None

    def unexpected(self, wanted: str) -> NoReturn:
        found = "the end" if self.next.kind == "end" else f"{self.next.text!r:.40}"
        hint = _HINTS.get(self.next.text[:1]) if self.next.kind != "quoted" else None
        self.fail(hint or f"Expected {wanted}, but found {found}", self.next)

    def sum(self) -> list[Term]:
        terms = self.product()
        while self.take("+"):
            terms = self.distinct(terms + self.product())
        return terms

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.take("*"):
            at, right = self.next, self.interaction()
            terms = self.distinct(terms + right + self.crossed(terms, right, at))
        return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.take(":"):
            at = self.next
            terms = self.distinct(self.crossed(terms, self.power(), at))
        return terms

    def power(self) -> list[Term]:
        terms, at = self.atom(), self.next
        if not self.take("^", "**"):
            return terms
        if len(terms) > 1 or len(terms[0]) != 1 or terms[0][0].is_categorical:
            self.fail("Only one numeric variable can have a power. To cross terms, write a*b", at)
        if self.next.kind != "number" or not 0 < abs(float(self.next.text)) <= _HIGHEST_POWER:
            self.unexpected(f"a power other than 0, up to {_HIGHEST_POWER}")
        base = terms[0][0]
        return [(base._replace(power=base.power * float(self.tokens.pop().text)),)]

    def atom(self) -> list[Term]:
        at = self.next
        if self.take("("):
            self.depth += 1
            if self.depth > _DEEPEST:
                self.fail("The brackets are nested too deeply", at)
            terms = self.sum()
            self.depth -= 1
            self.close()
            return terms
        if self.take("1"):
            return [(Variable(self.name(), "reciprocal"),) if self.take("/") else ()]
        if at.kind == "number" and self.tokens[-2].text == "/":
            self.fail(_HINTS["/"], at)
        name = self.name()
        if self.take("=="):
            return [(Variable(name, "==", self.label()),)]
        if at.kind == "name" and self.take("("):
            return [(self.call(at),)]
        return [(Variable(name),)]

    def call(self, at: _Token) -> Variable:
        function = self.choice(at.text, FUNCTIONS, "function", at)
        name, option = self.name(), ""
        if function in (*_OPTIONS, "factor") and self.take(","):
            at, option = self.next, self.label()
            if function in _OPTIONS:
                option = self.choice(option, _OPTIONS[function], "unit", at)
        if self.next.text in ("(", "+", "*", "^", "**", ":"):
            self.fail(f"Expected ): {function} takes the name of one variable", self.next)
        self.close()
        return Variable(name, function, option)

    def name(self) -> str:
        if self.next.kind not in ("name", "quoted"):
            self.unexpected("the name of a stress variable")
        return self.label()

    def label(self) -> str:
        if self.next.kind in ("symbol", "end"):
            self.unexpected("a word or a number")
        token = self.tokens.pop()
        return token.text[1:-1] if token.kind == "quoted" else token.text

    def close(self) -> None:
        if not self.take(")"):
            self.unexpected(") (a name with spaces goes in `backticks`)")

    def choice(self, word: str, options: tuple[str, ...], what: str, at: _Token) -> str:
        try:
            validation.choice(word.lower(), options, what)
        except CyaltError as error:
            problem = "Write a power as x^2, without I()" if word == "I" else str(error)
            self.fail(problem, at)
        return word.lower()

    def crossed(self, left: list[Term], right: list[Term], at: _Token) -> list[Term]:
        # R would drop the repeat, which is seldom what x*x was meant to say.
        if any(set(first) & set(second) for first in left for second in right):
            self.fail("A variable cannot interact with itself. For a square, write x^2", at)
        return [first + second for first in left for second in right]

    def distinct(self, terms: list[Term]) -> list[Term]:
        first: dict[frozenset[Variable], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
        if len(first) > MOST_TERMS:
            self.fail(f"There are more than {MOST_TERMS} terms. Use fewer interactions", self.next)
        return list(first.values())
