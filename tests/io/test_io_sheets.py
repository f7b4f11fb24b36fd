"""The sheets that labs keep: what they prove is read, and the advice on the rest works."""

import io
import re
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from support import advice

import cyalt_jax as cy
from cyalt_jax.io.reader import reading_of
from cyalt_jax.io.tables.output import csv_text
from cyalt_jax.reports.messages import in_command_terms

CASES = Path(__file__).parent / "cases"
OVENS = cy.read(CASES / "ovens.clean.csv")
RUNNING = cy.read(CASES / "running_totals.clean.csv")


def unlabelled(data):
    return cy.Data(data.design.replace(labels=None), data.counts)


@pytest.mark.parametrize(
    "name",
    [
        "blank_below.csv",
        "merged.xlsx",
        "dates.csv",
        "units_in_cells.csv",
        "short_headers.csv",
        "one_lot.csv",
        "dot_for_missing.csv",
        "workbook.ods",
        "serials_long.csv",
        "serials_wide.csv",
    ],
)
def test_sheets_that_prove_their_meaning(name):
    assert cy.read(CASES / name) == OVENS


@pytest.mark.parametrize("name", ["wide_counts.csv", "wide_fractions.csv"])
def test_a_column_for_each_readout(name):
    data = cy.read(CASES / name)
    assert unlabelled(data) == OVENS and data.design.labels == ("L0", "L1", "L2")


@pytest.mark.parametrize(
    "name, wanted",
    [
        (
            "left_status_one_shot",
            cy.read(CASES / "left_status_one_shot.clean.csv", layout="one-shot"),
        ),
        ("few_failures", cy.read(CASES / "few_failures.clean.csv")),
        ("running_totals_titled", RUNNING),
        ("minus_one_open_end", cy.Data(cy.Design([0], [100, 200], [50]), [[2, 3, 45]])),
        ("header_not_found", cy.Data(cy.Design([0], [100, 200], [50]), [[2, 3, 45]])),
        (
            "numeric_status_codes",
            cy.Data(cy.Design([0], [100, 200, 300, 400], [50]), [[2, 3, 4, 5, 36]]),
        ),
    ],
)
@pytest.mark.parametrize("scheduled", [False, True])
def test_statuses_quantities_and_titles(name, wanted, scheduled):
    schedule = sorted({time for times in wanted.design.inspections for time in times})
    assert cy.read(CASES / f"{name}.csv", schedule=schedule if scheduled else None) == wanted


@pytest.mark.parametrize("columns", [None, {"status": "Censor"}])
def test_a_column_named_for_censoring_means_censoring(columns):
    assert cy.read(CASES / "censor_flag.csv", columns=columns).headline.startswith("14 failures")


def test_a_row_per_unit_borrows_the_inspections_of_other_groups():
    with pytest.warns(cy.CyaltWarning, match="inspected whenever another was"):
        assert cy.read(CASES / "row_per_unit.csv") == OVENS
    assert cy.read(CASES / "row_per_unit.csv", schedule=OVENS.design.inspections[0]) == OVENS


def test_numbered_readouts_need_the_start_date():
    with pytest.raises(cy.CyaltError, match="'Date': 'Inspection No.' .* start_date="):
        cy.read(CASES / "numbered_readouts.csv")
    assert cy.read(CASES / "numbered_readouts.csv", start_date="2025-01-06 08:00") == OVENS


def test_a_column_that_varies_is_never_dropped_in_silence():
    with pytest.warns(cy.CyaltWarning, match="differ in 'source'") as caught:
        cy.read(CASES / "source_column.csv")
    apart, pooled = (cy.read(CASES / "source_column.csv", **o) for o in advice(caught[0].message))
    assert (apart.design.units, pooled.design.units) == ((100, 20), (120,))


def test_running_totals():
    with pytest.warns(cy.CyaltWarning, match="running totals") as caught:
        assumed = cy.read(CASES / "running_totals.csv")
    new, running = (cy.read(CASES / "running_totals.csv", **o) for o in advice(caught[0].message))
    assert new == assumed and new.headline.startswith("62 failures") and running == RUNNING
    with pytest.raises(cy.CyaltError) as error:
        cy.read(path := CASES / "running_totals_with_passed.csv")
    running, one_shot = (cy.read(path, **options) for options in advice(error.value))
    assert running == RUNNING and sum(one_shot.design.units) == 693


def test_named_stresses_keep_their_order():
    for names in (("vibration", "salt"), ("salt", "vibration")):
        design = cy.read(CASES / "stress_order.csv", columns={"stress": names}).design
        assert dict(zip(names, design.stresses[0].level, strict=True)) == {
            "vibration": 2,
            "salt": 1,
        }
        assert design.stress_names == names


def test_a_hidden_row_is_named():
    with pytest.warns(cy.CyaltWarning) as caught:
        cy.read(CASES / "hidden_row.xlsx")
    assert "Row 6 is hidden" in str(caught[0].message)


@pytest.mark.parametrize("name", ["humid.xls", "humid.ods"])
def test_other_workbooks_with_merged_cells_percentages_and_dates(name):
    with pytest.warns(cy.CyaltWarning, match="Row 5 is hidden"):
        data = cy.read(CASES / name)
    names = ["celsius", "humidity"]
    design = cy.Design([[85, 85], [110, 60]], [168, 500], [20, 20], stress_names=names)
    assert data == cy.Data(design, [[2, 1, 17], [4, 3, 13]])


def test_a_cell_repeated_without_end_is_refused():
    packed = io.BytesIO()
    with zipfile.ZipFile(CASES / "humid.ods") as old, zipfile.ZipFile(packed, "w") as new:
        for name in old.namelist():
            repeated = b'table:number-rows-repeated="999999999"'
            new.writestr(name, old.read(name).replace(b'table:visibility="collapse"', repeated))
    with pytest.raises(cy.CyaltError, match="too large"):
        cy.read(io.BytesIO(packed.getvalue()))


TWO_OVENS = cy.Data(
    cy.Design([125, 150], [168, 500], [77, 77], stress_names=["celsius"]), [[2, 1, 74], [3, 0, 74]]
)


@pytest.mark.parametrize(
    "text",
    [
        "Temp (C),SS,Failures,|,,168h,500h|125,77,2,1|150,77,3,0",
        "Temp (C),SS,Hours,|,,168,500|125,77,2,1|150,77,3,0",
        "Oven,Qty,0 hr,168 hr,500 hr,Total|125°C,77,0,2,1,3|150°C,77,0,3,0,3|Total,154,0,5,1,6",
        "Temp (C),Qty,168h,500h,Total fails|125,77,2,3,3|150,77,3,3,3",
        "Temp (C),Start date,Date,n,Rej|125,45663,45670,77,2|125,45663,45683.833333,77,1"
        "|150,45663,45670,77,3|150,45663,45683.833333,77,0",
        "Temp (C),SS,0-168h,168-500h|125,77,2,1|150,77,3,0",
        "celsius,Hours,Qty in,Qty out,Fail|125,168,77,75,2|,500,75,74,1"
        "|150,168,77,74,3|,500,74,74,0",
        "Hours,125C,150C|168,2/77,3/77|500,1/75,0/74",
        "Note: pass/tested|Temp (C),168h,500h|125,75/77,74/75|150,74/77,74/74",
        "Temp (C),Hours,Pass/Fail|125,168,75/2|,500,74/1|150,168,74/3|,500,74/0",
        "Cumulative failures|Hours,125C,150C|Units,77,77|168,2,3|500,3,3",
        "Temp (C),Hours,Qty,Pass,Fail|125,168,77,75,2|125,500,75,74,1"
        "|150,168,77,74,3|150,500,74,74,0",
        "Started 06/01/2025|**Temp (C)**,Date,n,Rej|125,13/01/2025,77,2|125,26/01/2025 20:00,77,1"
        "|150,13/01/2025,77,3|150,26/01/2025 20:00,77,0",
    ],
)
def test_other_sheets_of_the_same_kinds(read, text):
    assert read(text) == TWO_OVENS


def test_a_lot_at_several_stresses(read):
    data = read("Temp,Lot,Qty,Week 1,Week 2|125C,A,9,2,1|,B,9,0,1|150C,A,9,3,1|,B,9,1,0")
    assert data.design.labels == ("A at 125", "B at 125", "A at 150", "B at 150")


# The units in all under each remedy that the message offers, in order.
@pytest.mark.parametrize(
    "text, units",
    [
        ("Temp,Hours,Qty,Fail|125,1000,77,0|150,1000,77,1", [(154, 1), (154, 77)]),
        ("Hours,Result,Qty|168,PASS,76|168,FAIL,1|500,PASS,74|500,FAIL,2", [(153, 3), (153, 3)]),
        ("lower,upper,count|0,10,1|0,20,3|20,,5", [(8, 3), (9, 4)]),
        ("time,failures,units|10,3,5|20,4,5", [(5, 4), (10, 7)]),
        ("time,failures,units|10,4,5|20,3,5", [(10, 7)]),
        ("days,fail|186,5|606,16", [(21, 21)]),
        ("time,failed|4,1|20,0", [(2, 1)]),
        ("hours,cens|4,1|9,0|9,0", [(3, 1), (3, 2)]),
        ("Device,hours,status|A,3,F|A,7,S|B,4,F", [(3, 2), (3, 2)]),
        ("start,stop,event|0,4,1|6,9,0", [(2, 1)]),
        ("Unit,168h,500h|1,0,1|2,0,0", [None, (2, 1)]),
        ("Start,End,Status|2025-01-01,2025-01-03,F|2025-01-02,2025-01-09,S", [None, (2, 1)]),
        ("hours,event,Weight|3,F,1|4,S,5", [(6, 1), (2, 1), (2, 1)]),
        ("Tag,Hours,Result|a,9,PASS|a,20,FAIL|b,9,FAIL", [(2, 2), None, None]),
        ("hours,status,n|3,F,1|4,S,5", [(6, 1)]),
    ],
)
def test_the_advice_in_an_error_works(read, text, units):
    """None stands for a remedy that the user has to complete."""
    with pytest.raises(cy.CyaltError) as error:
        read(text)
    for options, wanted in zip(advice(error.value), units, strict=True):
        if wanted:
            failed, tested = re.findall(r"\d+", read(text, **options).headline)[:2]
            assert (int(tested), int(failed)) == wanted


def test_advice_is_ready_for_the_shell():
    message = 'columns={"stress": [\'a\', \'b (c)\'], "ignore": "it\'s"} or cumulative=False'
    assert in_command_terms(message) == (
        "--columns stress=a --columns stress='b (c)' --columns ignore='it'\"'\"'s' "
        "or --no-cumulative"
    )


@pytest.mark.parametrize(
    "text, message",
    [
        ("Started 2025-01-01|Date,n,Rej|02/01/2025,9,2|03/01/2025,9,1", "day first, or the month"),
        ("Start date,End date,n,Rej|2025-01-01,2025-01-03,9,2|2025-01-03,2025-01-09,9,1", "above"),
        ("Start date,Date,n,Rej|2025-01-09,2025-01-03,9,2", "before the start"),
        ("Temp,168h,2 weeks|125,0/77,1/77", "hours and weeks"),
        ("hours,status,unit|3,F,h|4,S,d", "in different units"),
        ("Units passing|Temp,SS,1000h|125,77,76", "speaks of units that passed"),
        ("Temp (F),hours|125C,3|150C,4", "celsius and fahrenheit"),
        ("Temp,168h,500h|125,77/77,76/77", "failures or the passes"),
        ("Pass/fail summary|Temp,Lot,168h|125,A,3/77", "failures or the passes"),
        ("Temp,SS,168h,500h,Total|125,77,1,2,9", "add up to 3"),
        ("Unit,168h,500h|1,P,F|2,F,P", "row 3 at 500h.* not readouts of one life"),
        ("SN,Temp,Hours,Result|1,85,9,P|2,85,9,P|1,99,20,F|2,99,20,P", "step stress"),
        ("Lot,Temp,lower,upper,count|A,85,0,9,1|A,99,9,20,2|A,99,20,,5", "changes with time"),
    ],
)
def test_what_a_sheet_leaves_open_is_refused(read, text, message):
    with pytest.raises(cy.CyaltError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text, message",
    [
        ("Temp,SS,T168,T500|125,77,2,1", "read as the times of readouts"),
        ("Temp,SS,168h,500h|125,77,2,1|150,77,3,", "Blank cells, as in row 3"),
        ("Temp,168h,500h|125,77/2,75/1", "read as units/failures"),
        ("Serial,168h,500h|a,,FAIL|b,FAIL,", "Blank cells, as in row 2"),
        ("Time,Date,n,Rej|1,2025-01-07,9,2|2,2025-01-14,9,1", "differ in 'Date'"),
        ("Readout #,Units,Failures|1,10,2|2,10,1", "seems to number the readouts"),
        ("Hours,Result|168,FAIL|168,FAIL|500,PASS", "read as exact"),
        ("volts,hours|5,1|6,2|,3|7,4", "as in row 4, are taken to repeat"),
        ("Cumulative failures|Hours,n,Rej|10,9,2|20,9,1", "cannot be read so"),
        ("hours,status,Comment|3,F,|4,S,dropped", "differ in 'Comment'"),
    ],
)
def test_an_assumption_draws_a_warning(read, text, message):
    with pytest.warns(cy.CyaltWarning, match=message):
        read(text)


def test_markup_does_not_make_another_cause(read):
    data = read("hours,mode|3,**wear**|4,wear|5,<b>Wear</b>|6,`wear`|7,_censored_|8,\\textbf{wear}")
    assert data.headline.startswith("5 failures (5 wear) among 6 units")


def test_open_files_and_standard_input(monkeypatch):
    with open(CASES / "dates.csv") as text, open(CASES / "merged.xlsx", "rb") as workbook:
        assert cy.read(text) == cy.read(workbook) == OVENS
    with pytest.raises(cy.CyaltError, match="closed file"):
        cy.read(text)
    piped = io.BytesIO((CASES / "dates.csv").read_text().encode("utf-16"))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(piped))
    assert cy.read("-") == OVENS


@pytest.mark.parametrize("library, table", [("polars", "DataFrame"), ("pyarrow", "table")])
def test_tables_of_other_libraries(library, table):
    columns = {"hours": [3.0, 4.5], "failed": [True, False], "vendor": ["A", "B"], "x": [None] * 2}
    data = cy.read(getattr(pytest.importorskip(library), table)(columns))
    assert data == cy.Lifetimes([3, 4.5], [3, None], stresses={"vendor": ["A", "B"]})


def test_labels_that_excel_would_change(tmp_path):
    labels = ["007", "3-4", "1E5", "MAR1", "1.10", "Süd", "12", "A-1"]
    text = csv_text(pd.DataFrame({"group": labels}))
    assert text.split() == ["\ufeffgroup", "'007", "'3-4", "'1E5", "'MAR1", "'1.10", *labels[5:]]
    data = cy.Lifetimes(range(1, 9), groups=labels)
    cy.write(data, tmp_path / "saved.csv")
    assert cy.read(pd.read_csv(tmp_path / "saved.csv")) == data


def test_each_column_is_reported_with_its_role():
    with warnings.catch_warnings(action="ignore"):
        columns = reading_of(io.StringIO("SN,Temp,9h,20h,Note\na,85C,P,F,x\nb,99C,P,P,")).columns
    readout = "status (F = failed, P = censored) at a readout"
    assert [role for _, role in columns] == [
        "serial",
        "stress (celsius)",
        *[readout] * 2,
        "left out",
    ]
