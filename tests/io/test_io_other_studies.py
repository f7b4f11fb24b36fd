"""Degradation and repairs are refused as what they are, and similar lifetimes are read."""

import io

import numpy as np
import pytest
from made_up_studies import DEGRADATION, LIFETIMES, REPAIRS
from support import advice

import cyalt_jax as cy
from cyalt_jax.cli import main

STUDIES = [(make, "measurements of degradation") for make in DEGRADATION.values()]
STUDIES += [(make, "log of repairs") for make in REPAIRS.values()]
each_study = pytest.mark.parametrize("make, kind", STUDIES, ids=[*DEGRADATION, *REPAIRS])


def drawn(make, seed=0):
    return make(np.random.default_rng(seed))


@each_study
def test_the_refusal_names_the_study(make, kind):
    as_saved = io.StringIO("Test 7\n" + drawn(make, 1).to_csv(index=False, sep=";", decimal=","))
    for source in (drawn(make), as_saved):
        with pytest.raises(cy.CyaltError, match=f"{kind}.*one failure.*assume_lifetimes=True"):
            cy.read(source)


@each_study
@pytest.mark.parametrize("role", ["ignore", "stress", "factor", "group"])
def test_another_role_for_a_column_changes_nothing(make, kind, role):
    table = drawn(make)
    for header in set(table.columns[[0, -1]]) - {"Hours", "hours", "kilohours", "Cycles"}:
        with pytest.raises(cy.CyaltError, match=kind):
            cy.read(table, columns={role: header})


@pytest.mark.filterwarnings("ignore::cyalt_jax.CyaltWarning")
@pytest.mark.parametrize("make, columns", LIFETIMES.values(), ids=LIFETIMES)
def test_lifetimes_are_read(make, columns):
    for table in (drawn(make, seed) for seed in range(5)):
        insisted = cy.read(table, columns=columns, assume_lifetimes=True)
        assert cy.read(table, columns=columns) == insisted


def test_the_user_can_insist(tmp_path, capsys):
    table, path = drawn(REPAIRS["air conditioners"]).query("hours > 0"), tmp_path / "log.csv"
    data = cy.read(table, columns={"ignore": "aircraft"}, assume_lifetimes=True)
    assert data == cy.Lifetimes(table["hours"])
    table.rename(columns={"aircraft": "unit"}).to_csv(path, index=False)
    with pytest.raises(cy.CyaltError, match="log of repairs"):
        cy.analyze(path)
    with pytest.raises(SystemExit):
        main(["analyze", str(path)])
    assert "pass --assume-lifetimes." in capsys.readouterr().err
    # Each gets past the reader, to the next mistake.
    with pytest.raises(cy.CyaltError, match="distribution"):
        cy.analyze(path, model="none", assume_lifetimes=True)
    with pytest.raises(SystemExit):
        main(["analyze", str(path), "--assume-lifetimes", "--distribution", "none"])
    assert "distribution" in capsys.readouterr().err


@pytest.mark.parametrize("headers", ["Start Time,End Time", "Begin (h),Stop (h)", "start,end"])
@pytest.mark.parametrize("status", ["Failed", "1", ""])
def test_a_start_and_an_end_may_be_no_interval(read, headers, status):
    text = f"{headers},{status and 'Status'}|179,520,{status}|364,897,{status}"
    with pytest.warns(cy.CyaltWarning, match="interval.*start and end") as notices:
        intervals = read(text)
    late, confirmed = advice(notices[0].message)
    assert intervals == read(text, **confirmed) == cy.Lifetimes([179, 364], [520, 897])
    assert read(text, **late) == cy.Lifetimes([520, 897], entry=[179, 364])


@pytest.mark.parametrize("header", ["Source", "Operator", "Sample"])
def test_a_refusal_names_the_column_that_tells_groups_apart(read, header):
    text = f"{header},Hours,On test,Failures|N,100,20,2|N,300,18,1|S,100,20,5|S,300,15,3"
    with pytest.raises(cy.CyaltError, match=f"'{header}' tells the groups apart") as error:
        read(text)
    assert read(text, **advice(error.value)[-1], stresses=[1, 2]).design.labels == ("N", "S")


@pytest.mark.parametrize(
    "number_format, value, shown",
    [
        *((each, 0.5, "50%") for each in ("0%", "0%_)", "0%;[Red]-0%", "0.0%_);(0.0%)", r"0\ %")),
        *((each, 0.5, "50%") for each in ('0%" RH"', "%0", '_(* 0%_);_(* "-"_)', '[<1]0%;0"%"')),
        *((each, 50, "50%") for each in ('0"%"', r"0\%", '0" %"', '[<1]0%;0"%"')),
        *((each, 0.5, "0.5") for each in ("0.0_%", "[>1]0%;0.0", '0.0" (of 100%)"')),
    ],
)
@pytest.mark.parametrize("header, others", [("stress", {}), ("tau", {"floor": 1, "ceiling": 2})])
def test_a_percentage_is_read_as_it_is_shown(
    read, tmp_path, number_format, value, shown, header, others
):
    import openpyxl

    headers, cells = [header, *others, "time"], [*others.values(), 10]
    book = openpyxl.Workbook()
    book.active.append(headers)
    book.active.append([value, *cells])
    book.active["A2"].number_format = number_format
    book.save(tmp_path / "test.xlsx")
    text = f"{','.join(headers)}|{','.join(map(str, [shown, *cells]))}"
    assert cy.read(tmp_path / "test.xlsx") == read(text)
