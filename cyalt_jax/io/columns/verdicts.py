"""The words that say whether a unit failed."""

import re

from cyalt_jax.io.columns.notation import NO_BOUND
from cyalt_jax.io.columns.vocabulary import words

YES, NO = {"1", "yes", "y", "true"}, {"0", "no", "n", "false", "none"}
_STATUS_WORDS = {
    "failed": "f, failed, fail, fails, failure, failures, dead, died, death, event, broken, reject,"
    "rejected, uncensored, not censored, observed, ng, nok, not ok, no go, fracture, fractured,"
    "broke, ✗, ✘",
    "exact": "exact, exact failure",
    "left": "left, l, left censored, l censored, lc",
    "interval": "interval, i, interval censored, i censored, ic",
    "censored": "s, c, r, p, right, right censored, r censored, rc, censored, censor, cens, susp,"
    "suspended, suspension, pass, passed, survived, survivor, survivors, working, running, ok,"
    "withdrawn, removed, alive, good, runout, run out, unfailed, not failed, no failure,"
    "did not fail, still working, still running, end of test, go, ✓, ✔",
}
_STATUS = {word.strip(): kind for kind, text in _STATUS_WORDS.items() for word in text.split(",")}
# What may stand in a column of causes for a unit that did not fail.
WORKING = {"0", "s", "c", "false", "no", "right", "censored", "suspended", "suspension", "pass"}
WORKING |= {"passed", "survived", "survivor", "working", "running", "withdrawn", "removed", "ok"}
UNKNOWN = {"unknown", "masked", "?", "unk", "undetermined", "#n/a", *NO_BOUND}
# Unlike WORKING, this leaves out codes such as "C" and "0", which may well name a cause.
_NO_FAILURE = re.compile(
    r"(\w+[ -])?(cens|censor|censored|suspended|survived|survivors?|withdrawn|unfailed)( \(.*\))?"
    r"|censored\b.*|(did )?not? fail\w*|(still )?(working|running)|end of test|run[ -]?out"
    r"|none|suspension|susp|removed|pass(ed)?|ok|alive"
)


def means_working(word: str) -> bool:
    """Whether a `plain` word in place of a cause says that there was no failure."""
    return bool(_NO_FAILURE.fullmatch(word[:80].replace("_", " ")))


def says_survived(word: str) -> bool:
    """Unlike "ok" or "none", whether a remark can only mean that the unit did not fail."""
    return means_working(word) and word not in ("none", "ok", "pass", "passed", "removed")


def status_of(word: str) -> str | None:
    """What a `bare` word says of a unit: failed, exact, left, interval or censored."""
    return _STATUS.get(word.replace("-", " ").replace("_", " "))


def names_censoring(header: str) -> bool:
    """Whether a yes under this header means that the unit did not fail."""
    name = " ".join(words(re.split(r"[(\[]", header)[0]))
    censors = re.search(r"\b(cens|susp|surviv|withdraw|remov|run ?out|alive|pass|working)", name)
    return bool(censors) != bool(re.search(r"\bnot\b", name)) and name != "pass fail"
