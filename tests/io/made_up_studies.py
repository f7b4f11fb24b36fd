"""Made-up tables in the shapes that studies of degradation, repairs and lifetimes are published in.

Each function takes a random generator and gives a DataFrame.
"""

from itertools import product

import numpy as np
import pandas as pd


def frame(headers, rows):
    return pd.DataFrame(list(rows), columns=headers.split(",")).round(3)


def destructive(headers, times=(7, 21, 42, 84), sizes=(3, 4), baseline=0, digits=1):
    def make(rng):
        cells = [(50, 0)] * baseline + [
            cell for cell in product((50, 60, 70), times) for _ in range(rng.integers(*sizes))
        ]
        decay = (np.exp(-heat * time / 200 / max(times)) for heat, time in cells)
        values = (round(400 * each * rng.lognormal(0, 0.08), digits) for each in decay)
        return frame(headers, ((*cell, value) for cell, value in zip(cells, values, strict=True)))

    return make


def paths(headers, start=0, ragged=False, own_times=False, digits=2):
    def make(rng):
        rows = []
        for unit in range(101, 113):
            times = 250 * np.arange(start, rng.integers(6, 13) if ragged else 9)
            times = times + (rng.integers(1, 200, len(times)) if own_times else 0)
            values = rng.lognormal(0, 0.3) * times / 20 + rng.normal(20, 1.5, len(times))
            rows += [(unit, t, v) for t, v in zip(times, values.round(digits), strict=True)]
        return frame(headers, rows)

    return make


def heated(make):
    def with_temperatures(rng):
        table = make(rng)
        return table.assign(celsius=83 + 45 * (table.iloc[:, 0] % 3))

    return with_temperatures


def across(header, first="Unit", **options):
    def make(rng):
        wide = paths(f"{first},t,y", **options)(rng).pivot(index=first, columns="t", values="y")
        return wide.rename(columns=header.format).reset_index()

    return make


def down(header, time="Hours", **options):
    def make(rng):
        wide = paths(f"u,{time},y", **options)(rng).pivot(index=time, columns="u", values="y")
        return wide.rename(columns=header.format).reset_index()

    return make


def repairs(headers, event=None, end=None, machines=8, gaps=False, rate=3):
    def make(rng):
        rows = []
        for at in range(machines):
            stop = rng.integers(600, 760)
            times = np.sort(rng.integers(1, stop, rng.poisson(rate) + 2 * (at < 2)))
            marked = [(t, event) for t in times] + ([] if end is None else [(stop, end)])
            before = [0, *times] if gaps else [0] * len(marked)
            rows += [(251 + at, t - b, mark) for (t, mark), b in zip(marked, before, strict=False)]
        return frame(headers, (row[: len(headers.split(","))] for row in rows))

    return make


def changed(make, change):
    return lambda rng: change(make(rng), rng)


def numbered(table, _):
    return table.assign(**{"Failure No": table.groupby(table.columns[0]).cumcount() + 1})


def start_stop(table, _):
    return table.assign(tstart=table.groupby("id")["tstop"].shift(fill_value=0))


def dated(table, _):
    return table.assign(Date=pd.Timestamp("2024-01-01") + pd.to_timedelta(table["Date"], "D"))


def spread(index, header):
    def change(table, rng):
        table = numbered(table, rng)
        other = ({"Failure No", "Plane"} - {index}).pop()
        wide = table.pivot(index=index, columns=other, values="Hours").rename(columns=header.format)
        return wide.reset_index(drop=index != "Plane")

    return change


DEGRADATION = {
    "strength": destructive("Temp (C),Days,Newtons"),
    "bond with a baseline": destructive("celsius,weeks,pounds", sizes=(4, 10), baseline=8),
    "uneven pulls": destructive("Temp,Weeks,Tensile strength (MPa)", sizes=(4, 9)),
    "breakdown voltage": destructive("celsius,weeks,kV", sizes=(4, 5)),
    "no known word": destructive("Ofen,Hours,Zugkraft", digits=0),
    "no known time": destructive("TempC,TimeH,Response"),
    "ageing time": destructive("Oven,Ageing time (d),Result"),
    "one at each time": destructive("Temp,Days,Gloss", sizes=(1, 2)),
    "with a failure mode": changed(
        destructive("Temp,Days,Load (N)"),
        lambda t, rng: t.assign(Mode=rng.choice(["cohesive", "adhesive"], len(t))),
    ),
    "numbered specimens": changed(
        destructive("Temp,Days,Force"), lambda t, _: t.assign(Specimen=t.index + 1)
    ),
    "laser": paths("unit,hours,increase"),
    "drift": paths("Unit,Hours,Drift (%)", start=1),
    "crack growth": paths("specimen,megacycles,inches", start=1, ragged=True),
    "resistor": heated(paths("resistor,kilohours,percent", start=1)),
    "wear in whole numbers": paths("unit,cycles,microns", start=1, digits=0),
    "paths without units": changed(paths("u,Hours,Vf", start=1), lambda t, _: t.iloc[:, 1:]),
    "own times": paths("Vehicle,km,Tread", own_times=True, ragged=True),
    "one path": changed(paths("u,Cycles,Capacity"), lambda t, _: t.iloc[:9, 1:]),
    "times across": across("{}h"),
    "lumens across": across("Lumen at {} hrs", "LED", start=1),
    "bare times across": across("{}"),
    "whole numbers across": across("t{}", start=1, digits=0),
    "units across": down("Unit {}"),
    "units across, no baseline": down("L{}", start=1, ragged=True),
}

REPAIRS = {
    "repair log": repairs("Machine,Hours,Event", "Failure", "End", machines=5),
    "valve seats": repairs("engine,days,event", "Replacement", "End", machines=40, rate=1),
    "coded": repairs("id,time,status", 1, 0, machines=40, rate=1),
    "unknown flag": repairs("ID,Days,No.", 1, 0),
    "unknown machine": repairs("Kran,Hours,Status", "Failed", "Censored"),
    "no known header": repairs("Pump,Runtime,What", "Trip", "End"),
    "cylinders": changed(
        repairs("locomotive,days,event", "Replacement", "End"),
        lambda t, rng: t.assign(count=np.where(t.event == "End", 0, rng.integers(1, 4, len(t)))),
    ),
    "costs": changed(
        repairs("unit,hours,event", "Maintenance", "End"),
        lambda t, rng: t.assign(cost=rng.lognormal(1, 1, len(t)).round(1)),
    ),
    "in order of time": changed(
        repairs("station,days,event", "Failure", "End"), lambda t, _: t.sort_values("days")
    ),
    "braking grids": changed(
        repairs("id,tstop,status", 1, 0), lambda t, r: start_stop(t, r).assign(batch=t.id % 2)
    ),
    "one ship": repairs("unit,kilohours,event", "Repair", "End", machines=1, rate=40),
    "one ship, unnamed": changed(
        repairs("u,kilohours,event", "Repair", "End", machines=1, rate=40),
        lambda t, _: t.iloc[:, 1:],
    ),
    "no ends": repairs("System,Hours", rate=5),
    "air conditioners": repairs("aircraft,hours", gaps=True, machines=13, rate=15),
    "numbered failures": changed(repairs("Plane,Hours", gaps=True, rate=9), numbered),
    "gaps with ends": repairs("Truck,Miles,Censored", 0, 1, gaps=True),
    "named gaps": repairs("Line,Hours between failures", gaps=True, machines=1, rate=20),
    "dates": changed(repairs("Asset,Date,Action", "Repair"), dated),
    "failures across": changed(repairs("Plane,Hours", rate=5), spread("Plane", "Failure {}")),
    "planes across": changed(repairs("Plane,Hours", rate=9), spread("Failure No", "Plane {}")),
}


def lives(headers, units=30, step=0.1, words=("Failed", "Censored"), end=900):
    """`headers` picks from the columns made here, and "a=b" renames one."""

    def make(rng):
        level, size = np.arange(units) * 3 // units, rng.normal(50, 5, units).round(2)
        life = 900 * rng.weibull(2.5, units) * np.exp((size - 50) / 10 - level / 2)
        life = np.ceil(life / step) * step
        censored = "status" in headers
        columns = {
            "temp": 100 + 25 * level,
            "label": np.array(list("ABC"))[level],
            "size": size,
            "serial": np.arange(units) + 1,
            "restart": np.arange(units) % (units // 3) + 1,
            "hours": np.minimum(life, end if censored else np.inf).round(1),
            "status": np.where(life <= end, *words),
        }
        pairs = (each.partition("=") for each in headers.split(","))
        return pd.DataFrame({name or key: columns[key] for key, _, name in pairs})

    return make


def histories(words, until_failed=True, measured=False):
    def make(rng):
        rows = []
        for unit in range(12):
            life = rng.uniform(100, 1000 if until_failed else 1500)
            times = [t for t in range(250, 1001, 250) if t - 250 < life or not until_failed]
            rows += [(unit, t, words[int(t >= life)], t / life) for t in times]
        return frame("Unit,Hours,Status,Drift", rows).iloc[:, : 3 + measured]

    return make


def counted(rng):
    cells = product((125, 150, 175), (168, 500, 1000))
    return frame("Temp,Hours,Pulled,Cracked", ((*c, 50, rng.integers(40)) for c in cells))


def by_time(table, _):
    return table.sort_values("hours")


# Each with the options that it needs.
LIFETIMES = {
    "covariate": (lives("temp,hours,size=Thickness"), {"stress": "Thickness"}),
    "fatigue curve": (changed(lives("size=Stress (MPa),hours"), by_time), {}),
    "rounded times": (lives("temp,hours,size=Voltage", units=90, step=50), {}),
    "rounded, with a strength": (lives("hours,size=Strength", 60, 50), {"stress": "Strength"}),
    "strength beforehand": (lives("temp,size=Newtons,hours,status", step=250), {}),
    "initial value": (
        lives("hours,size=Initial value", step=500),
        {"stress": "Initial value"},
    ),
    "numbers restart": (lives("temp,restart=Unit,hours,status"), {}),
    "restart, all failed": (lives("temp,restart=Unit,hours,size=Load"), {}),
    "restart in ovens": (lives("label=Oven,restart=Unit,hours,status"), {"group": "Oven"}),
    "restart in sites": (lives("label=Source,restart=Unit,hours"), {"ignore": "Source"}),
    "restart unexplained": (lives("restart=Unit,hours"), {"ignore": "Unit"}),
    "rigs": (lives("label=Machine,hours,status", end=500), {"factor": "Machine"}),
    "rigs, all failed": (lives("label=Machine,hours"), {"factor": "Machine"}),
    "specimens on rigs": (
        changed(lives("serial=Specimen,label=Station,hours"), by_time),
        {"factor": "Station"},
    ),
    "types of device": (changed(lives("label=Device,hours"), by_time), {"factor": "Device"}),
    "serial numbers": (lives("serial=Unit,hours,status", words=(1, 0)), {}),
    "passes, then a failure": (histories(("PASS", "FAIL")), {}),
    "failed units stay": (histories(("PASS", "FAIL"), until_failed=False), {}),
    "coded readouts": (histories((0, 1)), {}),
    "measured readouts": (
        histories(("PASS", "FAIL"), measured=True),
        {"ignore": "Drift"},
    ),
    "counts": (counted, {"inspected_at": "Hours", "tested": "Pulled", "failures": "Cracked"}),
}
