"""Random tests, written in each layout and spelling, read back equal or draw a message."""

import io
import random
import warnings
from datetime import datetime, timedelta
from itertools import accumulate
from typing import NamedTuple

import pytest

import cyalt_jax as cy

START = datetime(2025, 1, 6, 8)
VERDICTS = [("FAIL", "PASS"), ("F", "P"), ("Failed", "OK")]
# A header, and how it marks a failure and a survivor.
STATUSES = [("status", 1, 0), ("status", 2, 1), ("Censor", 0, 1), ("censored", "no", "yes")]
STATUSES += [("event", "Failure", "R-censored"), ("F or S", "F", "S"), ("Censoring", "F", "C")]


class Oven(NamedTuple):
    celsius: int
    units: int
    times: list[int]
    failed: list[int]

    @property
    def cells(self):
        survivors = self.times[-1], None, self.units - sum(self.failed)
        return [*zip([0, *self.times], self.times, self.failed, strict=False), survivors]

    @property
    def lives(self):
        return [(lower, upper) for lower, upper, count in self.cells for _ in range(count)]

    @property
    def at_risk(self):
        return [self.units - gone for gone in accumulate([0, *self.failed[:-1]])]


def random_ovens(draw):
    times = sorted(draw.sample([24, 48, 168, 336, 500, 1000, 2000], draw.randint(2, 5)))
    ovens = []
    for celsius in sorted(draw.sample([85, 110, 125, 150, 175], draw.randint(1, 3))):
        most = draw.choice([1, 1, 3, 5])
        failed = [draw.randint(0, most) for _ in times]
        ovens.append(Oven(celsius, sum(failed) + draw.choice([1, 2, 12]), times, failed))
    return ovens


# A layout gives its headers, each oven's rows, and any title or option.
def intervals(draw, ovens):
    headers = draw.choice([["lower", "upper", "count"], ["Start Time", "End Time", "Freq"]])
    first, last = draw.choice([(0, ""), (".", "."), ("*", "*"), (0, -1), ("NULL", "NULL")])
    return headers, [[[a or first, b or last, n] for a, b, n in oven.cells] for oven in ovens], {}


def coded_intervals(draw, ovens):
    left, inner, right = draw.choice([(2, 3, 0), ("Left", "Interval", "Right")])
    rows = [
        [[a or b, b or a, inner if a and b else left if b else right, n] for a, b, n in oven.cells]
        for oven in ovens
    ]
    return ["hoursl", "hoursu", "event", "count"], rows, {}


def unit_intervals(draw, ovens):
    return ["Left", "Right"], [[[a, b or ""] for a, b in oven.lives] for oven in ovens], {}


def unit_times(draw, ovens):
    header, failed, survived = draw.choice(STATUSES)
    rows = [[[b - 1, failed] if b else [a, survived] for a, b in oven.lives] for oven in ovens]
    return ["Hours", header], rows, {"schedule": ovens[0].times}


def counts_of(draw, ovens):
    """Each oven's failures and units as a lab may state them, and the title that goes with it."""
    if draw.random() < 0.6:
        falling = draw.random() < 0.5
        return [(o.failed, o.at_risk if falling else [o.units] * len(o.times)) for o in ovens], {}
    title = draw.choice(["", "Cumulative failures", "Note: rejects are running totals"])
    return [(list(accumulate(o.failed)), [o.units] * len(o.times)) for o in ovens], {"title": title}


def readouts(draw, ovens):
    stated, options = counts_of(draw, ovens)
    header, spelt = draw.choice(
        [
            ("Hours", str),
            ("Readout", "{}h".format),
            ("Readout date", lambda hours: START + timedelta(hours=hours)),
        ]
    )
    options |= {"start_date": START} if "date" in header else {}
    headers = draw.choice([["Failures", "Sample size"], ["Rej", "SS"], ["Fail", "Qty"]])
    times = list(map(spelt, ovens[0].times))
    return [header, *headers], [list(zip(times, *each, strict=True)) for each in stated], options


def across(draw, times):
    return list(map(draw.choice(["{}h", "{} hrs", "Fails at {} hours"]).format, times))


def wide_counts(draw, ovens):
    stated, options = counts_of(draw, ovens)
    rows = [[[units[0], *failed]] for failed, units in stated]
    return [draw.choice(["Qty", "SS"]), *across(draw, ovens[0].times)], rows, options


def wide_fractions(draw, ovens):
    stated, options = counts_of(draw, ovens)
    rows = [[[f"{a}/{b}" for a, b in zip(*each, strict=True)]] for each in stated]
    return across(draw, ovens[0].times), rows, options


def verdicts(draw, ovens):
    """Each unit's serial number and readouts, which may go on after it has failed."""
    (failed, passed), goes_on = draw.choice(VERDICTS), draw.random() < 0.3
    serial = draw.choice(["SN{0}-{1}", "#{0}{1}", "{1}"]).format
    return [
        [
            [serial(oven.celsius, number)]
            + [passed if t <= a else failed if t == b or goes_on else "" for t in oven.times]
            for number, (a, b) in enumerate(oven.lives)
        ]
        for oven in ovens
    ]


def wide_serials(draw, ovens):
    return ["Serial", *across(draw, ovens[0].times)], verdicts(draw, ovens), {}


def long_serials(draw, ovens):
    rows = [
        [
            [serial, t, v]
            for serial, *found in units
            for t, v in zip(ovens[0].times, found, strict=True)
            if v
        ]
        for units in verdicts(draw, ovens)
    ]
    return [draw.choice(["S/N", "Unit ID", "DUT"]), "Hours", "Result"], rows, {}


def as_text(draw, ovens, headers, blocks, title):
    header, spelt = draw.choice([("celsius", "{}"), ("Temp (C)", "{}"), ("Temp", "{} °C")])
    once, separator = draw.random() < 0.3, draw.choice(",;\t")
    rows = [[title], [header, *headers]]
    for oven, block in zip(ovens, blocks, strict=True):
        for at, row in enumerate(block):
            rows.append(["" if once and at else spelt.format(oven.celsius), *row])
    text = "\n".join(separator.join(map(str, row)) for row in rows)
    return draw.choice([str, str.upper])(text)


LAYOUTS = [intervals, coded_intervals, unit_intervals, unit_times, readouts]
LAYOUTS += [wide_counts, wide_fractions, wide_serials, long_serials]
SHEETS = 40


@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_sheet_differs_in_silence(layout):
    equal = 0
    for seed in range(SHEETS):
        draw = random.Random(seed)
        ovens = random_ovens(draw)
        headers, blocks, options = layout(draw, ovens)
        text = as_text(draw, ovens, headers, blocks, options.pop("title", ""))
        levels, units, times, _ = zip(*ovens, strict=True)
        design = cy.Design(levels, times, units, stress_names=["celsius"])
        wanted = cy.Data(design, [[count for *_, count in oven.cells] for oven in ovens])
        with warnings.catch_warnings(record=True, action="always") as messages:
            try:
                found = cy.read(io.StringIO(text), **options)
            except cy.CyaltError:
                continue
        assert found == wanted or messages, text
        equal += found == wanted
    # A reader that refused everything would pass otherwise.
    assert equal >= 0.7 * SHEETS
