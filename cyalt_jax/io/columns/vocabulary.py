"""What the words in headers and cells mean."""

import re
import unicodedata
from functools import lru_cache

from cyalt_jax.model.links import TEMPERATURE_UNITS
from cyalt_jax.model.usual_link import TEMPERATURES

# In the order in which they enter a stress level, whatever the order of the columns.
STRESSES = (*TEMPERATURES, "humidity", "voltage", "current", "pressure", "load", "stress")
# A factor is a variable whose values are categories.
VARIABLES = (*STRESSES, "factor")
CYCLE = ("floor", "ceiling", "tau", "period")
TIMES = ("lower", "upper", "interval", "time", "inspected_at")
COUNTS = ("count", "failures", "cumulative", "units", "tested", "survivors", "withdrawn")
ENTRY = ("entry", "truncation")
DATES = ("date", "start_date")
_OF_UNITS = ("group", "serial", "status", "cause")
ROLES = (*_OF_UNITS, *TIMES, *DATES, *COUNTS, *ENTRY, *VARIABLES, *CYCLE, "ignore")

_SYNONYMS = {
    "group": "group, grp, group id, group name, test group, stress group, label, lot, batch, leg,"
    "arm, condition, test condition, lot id, batch id, lot code, wafer lot",
    "serial": "serial, serial id, sn, s n, id, unit id, unit, device, device id, dut, dut id,"
    "part, part id, sample, sample id, specimen, specimen id, item, unit serial, barcode",
    "lower": "lower, lower bound, lower limit, lower time, time lower, low, lo, lb, left, start,"
    "start time, time start, interval start, start interval, from, time from, begin, after,"
    "last inspected, last inspection, previous inspection, last seen working, l, time left,"
    "left time, time 1, last pass, last good",
    "upper": "upper, upper bound, upper limit, upper time, time upper, high, hi, ub, right, end,"
    "end time, time end, interval end, end interval, to, time to, stop, until, state end time, u,"
    "time right, right time, time 2, first fail",
    "interval": "interval, intervals, inspection interval, time interval, range, time range",
    "time": "time, times, inspection, inspection time, readout, readout time, read point, age,"
    "readpoint, test time, elapsed, elapsed time, duration, failure time, time to failure, ttf,"
    "life, lifetime, exact time, time failed, time point, timepoint, checkpoint, stress time,"
    "time on test, cumulative time, time to event, survival time, time to f or s, inspection point,"
    "futime, tstop, cumulative hours, cumulative cycles, thousands cycles, millions cycles,"
    "millions revolutions, fail time",
    "inspected_at": "inspected at, tested at",
    "count": "count, counts, frequency, freq, quantity, qty",
    "failures": "failures, failure, failed, fails, fail, new failures, failure count, n failed,"
    "n failures, n fail, units failed, failed units, rejects, deaths, events, rej, reject,"
    "rejected, n event, n events, qty failed, failed qty, fail qty, qty fail, fail count,"
    "failed count, total failures, total fails, total failed, total rejects, reject qty,"
    "new fails, new rejects, defects, defectives",
    "cumulative": "cumulative, cumulative failures, failures cumulative, cum failures,"
    "cumulative failed, cum fails, cum fail, cum failed, cum rej, cum rejects, cumulative fails,"
    "cumulative rejects, cumulative count, failures to date, running total",
    "units": "units, n, n units, total units, sample size, size, group size, units on test,"
    "on test, n on test, at risk, units at risk, n at risk, n risk, devices, samples, ss, s s,"
    "qty on test, sample qty, start qty",
    "tested": "tested, units tested, devices tested, n tested, inspected, units inspected, trials,"
    "qty tested",
    "survivors": "survivors, survived, surviving, surviving units, remaining, units remaining,"
    "working, still working, passed, n survivors, pass, passes, qty passed, pass qty, good,"
    "qty out",
    "withdrawn": "withdrawn, withdrawals, withdrawal, units withdrawn, n withdrawn, removed,"
    "units removed, removals, censored, n censored, n censor, suspended, suspensions",
    "status": "status, event, kind, outcome, result, state f or s, f or s, f s, pass fail, p f,"
    "censor, cens, censoring, censor code, censor flag, censoring code, censoring indicator,"
    "censoring type, censor type, is censored, right censored, event type, event code,"
    "status code, event observed, observed, test result, runout, fustat, uncensored,"
    "not censored",
    "entry": "entry, entry time, entry age, age at entry, late entry, truncation time, trunctime,"
    "truntime, trunc time, left truncation, left truncation time, tstart",
    "truncation": "truncation, trunccode, truntype, trunctype, truncation type, truncation code",
    "cause": "cause, causes, cause code, cause failure, failure cause, mode, mode failure,"
    "failure mode, fail mode, failure type, failure mechanism, mechanism",
    "humidity": "humidity, relative humidity, rh",
    "voltage": "voltage, volts, volt, kv",
    "current": "current, amps",
    "pressure": "pressure",
    "load": "load, force",
    "stress": "stress, stress level, level",
    "factor": "method, vendor, supplier, manufacturer, material, design, process, treatment, type,"
    "variant, version, package",
    "floor": "floor, floor stress, stress floor, min stress, stress min, low stress",
    "ceiling": "ceiling, ceiling stress, stress ceiling, max stress, stress max, high stress",
    "tau": "tau, τ, duty, duty cycle",
    "period": "period, cycle length, cycle period",
    "ignore": "note, notes, comment, comments, remark, remarks, description, operator, source,"
    "row, index",
}
_ROLE = {word.strip(): role for role, words in _SYNONYMS.items() for word in words.split(",")}
# Here "number" is no filler.
_WHOLE_HEADERS = {"number": "units", "state": "status"}
_WHOLE_HEADERS |= {"date in": "start_date", "subset id": "ignore"}
# Unlike "Group number", these count units: those of one row, or of a whole sample.
_NUMBER_IN = re.compile(
    r"(?:(?:number|num|no|nr|n|qty|quantity|count)(?: of)? ?)?"
    r"(?:(?:unit|item|part|device|specimen|sample|piece)s ?)?(?<=.)"
    r"(?:in|per) ?(?:the |this |each )?"
    r"(?:(?P<count>group|grp|state|row|set|subset|interval|class)|lot|batch|sample|test|leg|arm)"
)

_TIME_UNIT = {
    word: words[0]
    for words in map(
        str.split,
        (
            "seconds second sec secs s",
            "minutes minute min mins",
            "hours hour hr hrs h",
            "days day d",
            "weeks week",
            "months month",
            "years year yr yrs",
            "cycles cycle cyc",
            "kilohours khours khrs kh",
            "kilocycles kcycles",
            "megacycles mcycles",
            "revolutions revs",
            "kilometres kilometers km",
            "miles",
        ),
    )
    for word in words
}
_TEMPERATURE_UNIT = {
    word: unit for unit in TEMPERATURE_UNITS for word in (unit, unit[0], f"deg{unit[0]}")
} | {"centigrade": "celsius"}
_TEMPERATURE_WORDS = {"temperature", "temp", "t", "ta", "tj", "deg", "degree", "degrees"}
_PLACES = {"test", "stress", "oven", "chamber", "ambient", "junction"}
_PHYSICAL_UNITS = {"percent", "pct", "v", "kv", "mv", "a", "ma", "pa", "kpa", "mpa", "psi", "kn"}
# As a whole header, these units name a stress.
_MEASURES = {"centimeters", "centimetres", "millimeters", "millimetres", "mm", "cm", "inches"}
_MEASURES |= {"psi", "ksi", "kpa", "mpa", "pounds", "newtons", "hertz", "hz", "rpm", "watts"}
_COUNT_UNITS = {"pcs", "pieces", "units", "n"}
_FILLERS = {"number", "no", "num", "nr", "of", "in", "the"}


@lru_cache(maxsize=4096)
def bare(text: str) -> str:
    """A word or a code, however it was typed or stored."""
    return plain(text).removesuffix(".0").rstrip(".")


def plain(text: str) -> str:
    """`text` without differences of letter case, spacing or character width."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def tidy(text: str) -> str:
    """`text` without differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    spelled = plain(spaced.replace("º", "°")).replace("°", " deg ").replace("%", " percent ")
    return [word for word in re.findall(r"[^\W\d_]+|\d+", spelled) if word not in _FILLERS]


@lru_cache(maxsize=4096)
def role_of(header: str) -> str | None:
    """The role that a header names, with or without a unit after it."""
    if len(header) > 80:
        return None
    # Capitals mark the words of "SampleSize", but not those of "cOUNt".
    return _role(header) or _role(header.lower())


def _role(header: str) -> str | None:
    parts = words(header)
    spelt = " ".join(re.findall(r"[^\W_]+", plain(header).replace("#", "number ")))
    if number_in := _NUMBER_IN.fullmatch(spelt):
        return "count" if number_in["count"] else "units"
    if not parts or parts == ["state"] or plain(header) in _WHOLE_HEADERS:
        return _WHOLE_HEADERS.get(plain(header))
    if role := _ROLE.get(" ".join(parts)):
        return role
    if {"date", "datetime", "timestamp"} & set(parts) and "code" not in parts:
        return "start_date" if re.search("start|beg[aiu]n|install", " ".join(parts)) else "date"
    if temperature := _temperature(parts):
        return temperature
    if len(parts) == 1:
        return _role_of_unit(parts[0])
    if parts[0] == "stress" and len(parts) == 2 and parts[1].isdigit():
        return "stress"
    for units, roles in (
        (_TIME_UNIT, (*TIMES, "entry", "period")),
        (_PHYSICAL_UNITS, (*STRESSES, "floor", "ceiling")),
        ({*_TEMPERATURE_UNIT, *_TEMPERATURE_WORDS}, ("floor", "ceiling")),
        (_COUNT_UNITS, COUNTS),
    ):
        if (role := _ROLE.get(" ".join(each for each in parts if each not in units))) in roles:
            return role
    # Any unit may follow a time or a stress in brackets. After a count, it may be a percentage.
    name, *bracketed = re.split(r"[(\[]", header, maxsplit=1)
    role = _role(name) if bracketed else None
    with_unit = (*TIMES, *STRESSES, "status", "entry", "floor", "ceiling", "period")
    return role if role in with_unit else None


def _role_of_unit(word: str) -> str | None:
    """The role of a header such as "hours", "hoursl" for their lower bound, or "psi"."""
    if word in _TIME_UNIT:
        return "time" if len(word) > 2 else None
    if len(word) > 3 and word[:-1] in (*_TIME_UNIT, "time"):
        return {"l": "lower", "u": "upper"}.get(word[-1])
    return "stress" if word in _MEASURES else None


def identifier(header: str) -> str:
    """A header as a formula would spell it: without a unit in brackets, and with underscores."""
    return "_".join(re.findall(r"\w+", plain(re.split(r"[(\[]", header)[0] or header)))


def _temperature(parts: list[str]) -> str | None:
    units = {_TEMPERATURE_UNIT[word] for word in parts if word in _TEMPERATURE_UNIT}
    others = {word for word in parts if word not in _TEMPERATURE_UNIT}
    if not others <= _TEMPERATURE_WORDS | _PLACES or len(units) > 1:
        return None
    if units:
        return units.pop() if others or len(parts[0]) > 1 else None
    return "temperature" if others & {"temperature", "temp"} else None


def temperature_unit(header: str) -> str | None:
    """The unit that ends a header such as "floor (°C)"."""
    parts = words(header)
    return _TEMPERATURE_UNIT.get(parts[-1]) if len(parts) > 1 else None


def time_unit(header: str) -> str | None:
    return next((_TIME_UNIT[word] for word in words(header) if word in _TIME_UNIT), None)


def stress_unit(text: str) -> str | None:
    """The unit that `text` spells, such as celsius for "°C"."""
    parts = [word for word in words(text) if word not in ("deg", "degrees")]
    if parts in (["percent", "rh"], ["rh"]):
        return "rh"
    if len(parts) != 1:
        return None
    known = parts[0] if parts[0] in _PHYSICAL_UNITS | _MEASURES else None
    return _TEMPERATURE_UNIT.get(parts[0], known)


def counts_readouts(header: str) -> bool:
    """Whether a header such as "Inspection No." gives the order of readouts, not their time."""
    numbers = re.search(r"\b(no|nr|num|number)\b|#", plain(header).replace("_", " "))
    return bool(numbers) and not time_unit(header) and "time" not in words(header)


def is_unit(text: str) -> bool:
    """Whether a cell could belong to a row of units under the headers."""
    known = {*_TIME_UNIT, *_TEMPERATURE_UNIT, *_TEMPERATURE_WORDS, *_PHYSICAL_UNITS, *_COUNT_UNITS}
    return bool(re.fullmatch(r"\$?[(\[].*[)\]]\$?", text)) or set(words(text)) <= known


@lru_cache(maxsize=4096)
def is_total(text: str) -> bool:
    return bool(re.match(r"(grand |sub-? ?)?(totals?|sum|summe|gesamt|σ)\b", plain(text)))


def is_remark(text: str) -> bool:
    return bool(re.match(r"#(?!\w+[/!?])|```|\*|(notes?|source)\b", plain(text)))
