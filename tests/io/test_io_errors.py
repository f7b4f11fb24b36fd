"""What the reader refuses, and that it says where and why."""

import contextlib
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cyalt_jax as cy
from cyalt_jax.io.tables import grid

HEAD = "lower,upper,count/"
GOOD = HEAD + "0,10,1/10,,2"

# A slash ends a line.
REFUSALS = [
    (HEAD + "0,10,-1", {}, "row 2, column 'count': -1 is not a count"),
    (HEAD + "//0,10,1.5", {}, "row 4, column 'count': 1.5 is not a count"),
    (HEAD + "0,10,", {}, "row 2, column 'count': the cell is empty"),
    (HEAD + "0,ten,1", {}, "row 2, column 'upper': 'ten' is not a number"),
    (HEAD + "0,10³,1", {}, "row 2, column 'upper': '10³' is not a number"),
    (HEAD + "-5,10,1", {}, "row 2, column 'lower': the time -5 is negative"),
    (HEAD + "20,10,1", {}, "row 2, column 'upper': the interval ends at 10, before"),
    (HEAD + ",,1/0,10,1", {}, "row 2, column 'lower': these units have no time"),
    (HEAD + "0,25,000,1", {}, "row 2, column 4: the row has more cells"),
    (HEAD + "0,10,1/0,20,3/20,,5", {}, "row 3, column 'upper': .* running totals"),
    (HEAD + "0,10,0", {}, "row 2, column 'upper': this group has no units"),
    (HEAD + "5,5,1/15,,1", {"schedule": [10, 20]}, "row 3, column 'lower': 15 is not a time in"),
    (HEAD, {}, "row 1: there are no rows"),
    ("", {}, "is empty"),
    ("a,b/1,2", {}, "no row of headers.*'a', 'b'"),
    ("lower,count/0,10", {}, "row 1: there is no upper column"),
    ("0,5,1/" + GOOD, {}, "row 1: these numbers lie above the headers"),
    (GOOD + "/Total,,4", {}, "row 4, column 'count': the total is 4, but .* add up to 3"),
    (GOOD, {"schedule": [5, 10]}, "row 2, column 'upper': .* spans the group's inspection at 5"),
    (GOOD, {"schedule": [20]}, "row 2, column 'upper': 10 is not a time in the schedule"),
    (GOOD, {"schedule": [10, 5]}, "schedule must be strictly increasing"),
    (GOOD, {"stresses": [1, 2]}, "stresses has 2 entries, but there are 1 group"),
    (GOOD, {"columns": {"count": "Dead"}}, "row 1: there is no column 'dead'"),
    (GOOD, {"sheet": "A"}, "is not a workbook"),
    ('lower,upper,count,note/0,10,1,"open/10,,2,', {}, "line 2: a quotation mark is never closed"),
    ("lower;upper;count/0;1.536;1", {}, "row 2, column 'upper': '1.536' could have.*decimal="),
    ("lower;upper;count/0;1.5;1/1.5;2,5;1", {}, "row 3, column 'upper': '2,5' does not fit"),
    ("lower (h),upper (days),count/0,1,1", {}, r"column 'upper \(days\)': .* hours and days"),
    ("lower,upper,count,freq/0,1,1,1", {}, "column 'freq': this column and 'count' both"),
    ("salt,lower,upper,count/3,0,10,1", {}, "row 1, column 'salt': this column is unknown"),
    ("time,failures (%),units/10,5,20", {}, r"column 'failures \(%\)': this column is unknown"),
    (
        "stress,lower,upper,count/1,0,5,1/1,5,9,1/,9,,2",
        {},
        "row 4, column 'stress': the cell is empty",
    ),
    ("stress,lower,upper,count/1,0,10,1", {"stresses": 2}, "the file states its stresses"),
    ("celsius,kelvin,lower,upper,count/0,273,0,1,1", {}, "column 'kelvin': .* given twice"),
    ("floor,ceiling,lower,upper,count/1,2,0,1,1", {}, "row 2, .* tau is missing"),
    ("floor,ceiling,tau,lower,upper,count/2,1,0.5,0,1,1", {}, "row 2, column 'floor': .* Swap"),
    ("group,stress,lower,upper,count/A,1,0,1,1/A,2,1,,1", {}, "row 3, column 'group': .* another"),
    ("lower,upper,count,units/0,10,1,5/10,,2,5", {}, "row 3, column 'units': .* add up to 3"),
    ("lower,upper,count,status/10,,1,failed", {}, "row 2, column 'status': .* contradicts"),
    ("inspected_at,lower,upper,count/5,0,10,1", {}, "row 2, column 'inspected_at'"),
    ("time,failures,units/10,3,5/20,4,5", {}, "row 3, column 'failures': .*cumulative.*one-shot"),
    ("time,failures,units/10,1,5/10,1,5", {}, "row 3, column 'time': row 2 is the same"),
    ("time,failures,at risk/10,1,5/20,1,7", {}, "row 3, column 'at risk': .* only 4 were left"),
    ("time,failures,survivors/10,1,9/20,1,5", {}, "row 3, column 'survivors': .* withdrawn"),
    ("time,cumulative,units/10,2,9/20,1,9", {}, "row 3, column 'cumulative': .* running total"),
    ("time,failures,tested/10,1,9/20,2,9", {}, 'layout="readout".*layout="one-shot"'),
    ("time,count,censored/10,4,0/20,2,1", {}, 'layout="readout".*layout="exact"'),
    ("kelvin,time,failures,at risk/293,10,2,9/353,20,3,7", {}, "row 3: .* step stress"),
    ("lot,time,failed,n/A,10,1,5/B,20,1,5", {"schedule": [10, 20]}, "row 2, .* for each group"),
    ("time,failed/4,1/20,0", {"schedule": [20]}, "row 3, column 'failed': 0 could be"),
    ("time,status/4,2", {"schedule": [20]}, "row 2, column 'status': '2' does not say"),
    ("interval,A,B/0-10,1,2", {}, "row 1, column 'A': .* lacks its survivors"),
    ("interval,A/salt,7/0-10,1/Total,1", {}, "row 2, column 'interval': 'salt' is not an interval"),
    ("interval,A,B/0-10,1,2/10-20,1,/Survivors,1,2", {}, "row 4, column 'B': .* unclear"),
    ("lower,upper,salt,dead/0,10,1,2/0,10,2,3", {}, "column 'salt': .* as are 'dead'"),
    ("interval,A,B/0-10,1,2/0-10,2,3", {}, "row 3, .* has the same interval"),
    ("lower,upper,count,cyalt_format/0,10,1,6", {}, "row 2, .* format 6.*Upgrade"),
    ("cyalt_format,new/6,x", {}, "format 6.*Upgrade"),
]


@pytest.mark.parametrize("content, options, message", REFUSALS)
def test_refusals_name_the_place_and_the_cause(tmp_path, content, options, message):
    path = tmp_path / "counts.csv"
    path.write_text(content.replace("/", "\n"), encoding="utf-8")
    with pytest.raises(cy.CyaltError, match=rf"counts\.csv.*{message}"):
        cy.read(path, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"layout": "readuot"}, "Did you mean 'readout'"),
        ({"decimal": ";"}, "Unknown decimal mark"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"encoding": "utf-32"}, "not valid utf-32"),
        ({"columns": ["count"]}, "must map roles to headers"),
        ({"columns": {"Dead": "count"}}, "Unknown role"),
    ],
)
def test_wrong_options(tmp_path, options, message):
    (tmp_path / "counts.csv").write_text(GOOD.replace("/", "\n"))
    with pytest.raises(cy.CyaltError, match=message):
        cy.read(tmp_path / "counts.csv", **options)


def test_sources_that_hold_no_table(tmp_path):
    contents = {
        b"\xd0\xcf\x11\xe0": "has a password",
        b"PK\x03\x04 cut short": "damaged",
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR": "neither text nor a workbook",
    }
    for content, message in contents.items():
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(cy.CyaltError, match=message):
            cy.read(tmp_path / "file")
    for source, message in {
        tmp_path: "folder",
        tmp_path / "no": "Check the path",
        3: "int",
    }.items():
        with pytest.raises(cy.CyaltError, match=message):
            cy.read(source)


def test_a_frame_is_blamed_by_its_index():
    frame = pd.DataFrame({"lower": [0, 10], "upper": [10, None], "count": [1, -2]}, index=[7, 8])
    with pytest.raises(cy.CyaltError, match="DataFrame, row 8, column 'count'"):
        cy.read(frame)


def test_an_uncalculated_formula_is_not_a_blank(tmp_path):
    book = openpyxl.Workbook()
    for row in (["lower", "upper", "count"], [0, 10, 1], [10, "=A3+10", 2]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(cy.CyaltError, match="sheet 'Sheet', row 3, column 'upper': the formula"):
        cy.read(tmp_path / "book.xlsx")


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_ROWS", 3000)
    (tmp_path / "big.csv").write_bytes(b" " * (grid.MAX_BYTES + 1))
    (tmp_path / "long.csv").write_text("time\n" + "1\n" * grid.MAX_ROWS)
    (tmp_path / "wide.csv").write_text("time" + ",a" * grid.MAX_COLUMNS)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * (grid.MAX_UNPACKED_BYTES + 1))
    sources = {
        "20 MB": tmp_path / "big.csv",
        "3,000 rows": tmp_path / "long.csv",
        "1,000 columns": tmp_path / "wide.csv",
        "40 MB once unpacked": tmp_path / "packed.xlsx",
        "2,000 groups": pd.DataFrame({"group": range(grid.MAX_GROUPS + 1), "time": 1}),
    }
    for limit, source in sources.items():
        with pytest.raises(cy.CyaltError, match=f"too large: the limit is {limit}"):
            cy.read(source, schedule=[1])


TABLES = [
    "group,floor,ceiling,tau,lower,upper,count/A,1,2,0.5,0,10,1/A,1,2,0.5,10,,2/B,1,3,0.5,0,20,4",
    "celsius,time,failures,withdrawn,at risk/80,10,1,2,9/80,20,3,0,6/90,10,4,0,5/Total,,8,2,",
    "time,failures,units,survivors/10,1,9,8/20,3,8,5",
    "inspected_at,lower,upper,count/10,0,10,1/10,10,,2/20,0,20,3/20,20,,0",
    "time,tested,failed/10,5,3/20,5,4",
    "interval,A,B/stress,1,2/0-10,1,2/Withdrawn,1,0/10-20,3,4/>20,5,6/Total,10,12",
    "hours,status,count/4,failed,1/12,failed,2/20,censored,3",
    'profile,lower,upper,count,cyalt_format/{"kind": "Constant"},0,10,1,1',
]
WORDS = sorted({cell for table in TABLES for row in table.split("/") for cell in row.split(",")})
ODD = ["-1", "1e999", "1e-320", "1,000", "1.000", "inf", "nan", '"', "(1, 2]", "50%", "9 °C", "#"]
CELLS = st.one_of(st.sampled_from(WORDS), st.sampled_from(ODD), st.text(max_size=4))
OPTIONS = st.fixed_dictionaries(
    {
        "schedule": st.sampled_from([None, None, [10, 20], [[10, 20], [20]]]),
        "layout": st.sampled_from(
            [*[None] * 6, "standard", "readout", "one-shot", "paper", "exact"]
        ),
    }
)
SEEDED = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def damaged_tables(draw):
    rows = [row.split(",") for row in draw(st.sampled_from(TABLES)).split("/")]
    for _ in range(draw(st.integers(0, 3))):
        row = draw(st.sampled_from(rows))
        start = draw(st.integers(0, len(row)))
        row[start : start + draw(st.sampled_from([1, 1, 1, 0, 9]))] = [draw(CELLS)]
    separator = draw(st.sampled_from(",;\t"))
    return "\n".join(map(separator.join, rows)).encode(draw(st.sampled_from(["utf-8", "utf-16"])))


@settings(SEEDED, max_examples=400)
@given(content=damaged_tables() | damaged_tables() | st.binary(max_size=60), options=OPTIONS)
def test_any_file_is_read_or_refused(tmp_path, content, options):
    (tmp_path / "counts.csv").write_bytes(content)
    with contextlib.suppress(cy.CyaltError), warnings.catch_warnings():
        warnings.simplefilter("ignore", cy.CyaltWarning)
        assert isinstance(cy.read(tmp_path / "counts.csv", **options), cy.Data | cy.Lifetimes)


ANYTHING = st.one_of(st.integers(0, 20), st.floats(), st.none(), st.booleans(), st.dates(), CELLS)


@settings(SEEDED, max_examples=150)
@given(table=st.sampled_from(TABLES), cells=st.lists(ANYTHING, max_size=21), options=OPTIONS)
def test_any_frame_is_read_or_refused(table, cells, options):
    headers = table.split("/")[0].split(",")
    rows = [cells[at : at + len(headers)] for at in range(0, len(cells), len(headers))]
    frame = pd.DataFrame([row for row in rows if len(row) == len(headers)], columns=headers)
    with contextlib.suppress(cy.CyaltError), warnings.catch_warnings():
        warnings.simplefilter("ignore", cy.CyaltWarning)
        assert isinstance(cy.read(frame, **options), cy.Data | cy.Lifetimes)
