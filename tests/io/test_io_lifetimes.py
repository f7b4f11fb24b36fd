"""Exact and censored times, status codes, late entry and factors."""

import json
import warnings
from math import inf

import numpy as np
import pytest
from scipy import stats
from support import PUBLISHED, needs_published_data

import cyalt_jax as cy

TWO_FAIL = cy.Lifetimes([4, 7, 9, 9], [4, 7, inf, inf])
EVERY_KIND = cy.Lifetimes([0, 4, 5, 9], [3, 4, 8, inf])


@pytest.mark.parametrize(
    "header, failed, censored",
    [
        ("status", "1", "0"),
        ("event", "TRUE", "FALSE"),
        ("status", "2", "1"),
        ("Censor", "0", "1"),
        ("censored", "no", "yes"),
        ("Censoring", "F", "C"),
        ("cens", "1 ", None),
        ("F or S", "F", "S"),
        ("event", "Failure", "R-censored"),
        ("type", "Dead", "Right Censored"),
        ("Status (0=failed; 1=running)", "0", "1"),
    ],
)
def test_status_in_words_and_codes(read, header, failed, censored):
    text = f"hours,{header}|4,{failed}|7,{failed}|9,{censored or 0}|9,{censored or 0}"
    if censored is None:
        with pytest.raises(cy.CyaltError, match="every 0 lies at the end"):
            read(text)
    assert read(text, codes=None if censored else {"failed": 1, "censored": 0}) == TWO_FAIL


def test_codes_that_the_times_do_not_bear_out(read):
    staggered = "hours,status|4,2|5,1|7,2"
    with pytest.warns(cy.CyaltWarning, match="1 as censored, 2 as failed. Confirm"):
        assert read(staggered) == cy.Lifetimes([4, 5, 7], [4, inf, 7])
    assert read(staggered, codes={"failed": 1, "censored": 2}).upper.tolist() == [inf, 5, inf]
    assert read("Note: 1 = failed; 2 = suspended|" + staggered).upper.tolist() == [inf, 5, inf]
    with pytest.warns(cy.CyaltWarning, match="every 1 lies at the end"):
        read("hours,status|4,0|7,0|9,1|9,1")
    with pytest.raises(cy.CyaltError, match="say what '0', '1', '2' mean"):
        read("hours,status|4,0|7,1|9,2")


@pytest.mark.parametrize(
    "text",
    [
        "lower,upper|0,3|4,4|5,8|9,",
        "Start,End|*,3|4,4|5,8|9,*",
        "left,right|NULL,3|4,4|5,8|9,-1",
        "hoursl,hoursu,event|3,3,L-censored|4,4,failed|5,8,interval|9,9,R-censored",
        "lower,upper,event|3,NA,2|4,NA,1|5,8,3|9,NA,0",
        "time,time2,event|3,3,2|4,4,1|5,8,3|9,9,0",
        "lower,upper,censor|3,3,-1|4,4,0|5,8,2|9,9,1",
        "lower,upper,failed|0,3,1|4,4,1|5,8,1|9,,0",
        "Number in State,Last Inspected,State F or S,State End Time|1,0,F,3|"
        "1,4,F,4|1,5,F,8|1,8,S,9",
        "hours|<3|4|5-8|9+",
    ],
)
def test_every_kind_of_record(read, text):
    assert read(text) == EVERY_KIND


def test_overlapping_intervals_are_lifetimes(read):
    data = read("lower,upper,count|0,10,2|5,20,1|20,,4")
    assert data == cy.Lifetimes([0, 5, 20], [10, 20, inf], counts=[2, 1, 4])


def test_late_entry(read):
    wanted = cy.Lifetimes([4, 9], [4, inf], entry=[0, 6])
    assert read("entry,age,status|,4,F|6,9,S") == wanted
    assert read("start,stop,event|0,4,1|6,9,0", columns={"entry": "start"}) == wanted
    for text, options, message in [
        ("entry,age|6,4", {}, "row 2, column 'entry': these units enter at 6"),
        ("truntime,truntype,age|6,right,4", {}, "only truncation on the left"),
        ("entry,age|3,4", {"schedule": [5]}, "Leave out schedule"),
    ]:
        with pytest.raises(cy.CyaltError, match=message):
            read(text, **options)


def test_stresses_and_factors_keep_their_headers(read):
    text = "hours,Oven,Volts,Temp (C),Vendor|4,b,5,85,Acme|7,a,6,85,ACME|9,a,6,125,Best"
    stresses = {"celsius": [85, 85, 125], "volts": [5, 6, 6], "oven": ["b", "a", "a"]}
    stresses["vendor"] = ["Acme", "Acme", "Best"]
    assert read(text, columns={"stress": "Oven"}) == cy.Lifetimes([4, 7, 9], stresses=stresses)
    counts = read("vendor,lower,upper,count|B,0,9,1|B,9,,2|A,0,9,3|A,9,,4").design
    assert counts.stresses == (cy.Constant(1), cy.Constant(0))
    assert dict(counts.categories) == {"vendor": ("A", "B")}


def test_a_formula_names_its_columns(read):
    text = "hours,Frequency,Field (kV/mm),log field|4,50,10,2.3|7,60,20,3.0|9,60,30,3.4"
    with pytest.warns(cy.CyaltWarning, match="left out: 'log field'"):
        data = read(text, variables=["field", "frequency"])
    stresses = {"field": [10, 20, 30], "frequency": [50, 60, 60]}
    assert data == cy.Lifetimes([4, 7, 9], stresses=stresses)
    with pytest.raises(cy.CyaltError, match="If 'blown' holds the status"):
        read("hours,field,blown|4,10,1|7,20,0", variables=["field"])


def test_a_list_of_times_that_may_hide_survivors(read):
    assert read("hours|4|7|9") == cy.Lifetimes([4, 7, 9])
    for text in ("hours|4|9|9", "20 units on test|hours|4|7|9"):
        with pytest.warns(cy.CyaltWarning, match="No survivors are listed"):
            read(text)
    with pytest.warns(cy.CyaltWarning, match="Units that no row lists"):
        assert read("hours,count,status,n|4,1,F,4|9,1,F,4").counts.tolist() == [1, 1, 2]


def arrhenius(celsius):
    return 11604.518 / (celsius + 273.15)


NICD = ["charge", "discharge_depth", "discharge_time", "koh_percent", "koh_volume"]
NICD += ["precharge", "recharge"]
HEAT = lambda s: [arrhenius(s["celsius"])]  # noqa: E731
TERMS = {
    **dict.fromkeys(["shockabsorber", "turbine", "cirpack6", "electromech"], lambda s: []),
    **dict.fromkeys(["devicea", "largeball", "aprel72"], HEAT),
    "heater": lambda s: [arrhenius((s["fahrenheit"] - 32) / 1.8)],
    "imotor": lambda s: [arrhenius(s["temperature"])],
    "ifluid": lambda s: [np.log(s["voltage"])],
    "tantalum": lambda s: [*HEAT(s), np.log(s["volts"])],
    "mylarpoly": lambda s: [np.log(s["ratio"])],
    "superalloy": lambda s: [np.log(s["pstress"])],
    "newspring": lambda s: [np.log(s["centimeters"]), s["fahrenheit"], s["method"] == 0],
    "nicdbattery": lambda s: [s[name] for name in ("celsius", *NICD)],
}
NAMED = {
    "mylarpoly": {"stress": "ratio"},
    "superalloy": {"stress": "pstress", "ignore": ["lpstress", "lpstress2"]},
    "nicdbattery": {"stress": NICD},
}


@needs_published_data
@pytest.mark.parametrize("name", TERMS)
def test_published_files_give_the_published_likelihood(name):
    fits = json.loads((PUBLISHED.parent / "reference" / "published_fits.json").read_text())
    wanted = fits["maximum_likelihood"][name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*No row covers|.*No survivors|.*No stress")
        data = cy.read(PUBLISHED / "as_published" / f"{name}.csv", columns=NAMED.get(name))
    rows, design = data.to_frame().query("count > 0"), data.design
    levels = np.array([np.atleast_1d(each.level) for each in design.stresses])
    levels = levels[[design.labels.index(label) for label in rows["group"]]]
    intercept, *slopes, sigma = wanted["estimates"]
    terms = TERMS[name](dict(zip(design.stress_names or (), levels.T, strict=False)))
    scale = np.exp(intercept + sum(a * b for a, b in zip(slopes, terms, strict=True)))
    weibull = wanted["distribution"] == "weibull"
    life = stats.weibull_min(1 / sigma, 0, scale) if weibull else stats.lognorm(sigma, 0, scale)
    lower, upper = rows["lower"].to_numpy(), rows["upper"].to_numpy()
    chance = np.where(lower == upper, life.pdf(lower), life.sf(lower) - life.sf(upper))
    loglik = rows["count"] @ np.log(chance / life.sf(rows.get("entry", 0)))
    assert loglik == pytest.approx(wanted["loglik"], abs=1e-6)
