"""The evaporator counts, however they are set out and saved, read as the same data."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cyalt_jax as cy

EXAMPLES = Path(__file__).parents[2] / "examples"
EVAPORATOR = cy.datasets.evaporator()
TIMES = EVAPORATOR.design.inspections[0]
CYCLES = EVAPORATOR.design.stresses


def example(name):
    return pd.read_csv(EXAMPLES / name, dtype=str, header=None).fillna("").to_numpy().tolist()


def exact_times():
    rows = [["floor", "ceiling", "tau", "cycles", "status"]]
    for ceiling, counts in zip(("0.7", "1.0"), EVAPORATOR.counts, strict=True):
        for time, count in zip(TIMES, counts, strict=False):
            rows += [["0.3", ceiling, "0.5", f"{time - 7 * i:.0f}", "failed"] for i in range(count)]
        rows += [["0.3", ceiling, "0.5", "65000", "censored"]] * counts[-1]
    return rows


LAYOUTS = {
    "standard": (example("evaporator.csv"), {}),
    "readout": (example("evaporator_readout.csv"), {}),
    "paper": (example("evaporator_paper.csv"), {}),
    "exact": (exact_times(), {"schedule": TIMES}),
}


def text(rows, separator=",", end="\n"):
    quoted = ([f'"{c}"' if separator.strip(" ") in c else c for c in row] for row in rows)
    return "".join(separator.join(row) + end for row in quoted)


def changed(rows, pattern, replacement):
    return [[re.sub(pattern, replacement, cell) for cell in row] for row in rows]


def thousands(rows, mark):
    return changed(rows, r"\b(\d\d)(\d\d\d)\b", rf"\1{mark}\2")


def decimal_commas(rows):
    return changed(rows, r"(\d)\.(\d)\b", r"\1,\2")


SPELLINGS = {
    "clean": text,
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "code page 1252": lambda rows: ("Verdampferprüfung\n" + text(rows)).encode("cp1252"),
    "code page 1251": lambda rows: ("Испытание\n" + text(rows)).encode("cp1251"),
    "old line ends": lambda rows: text(rows, end="\r").rstrip(),
    "decimal commas": lambda rows: text(decimal_commas(rows), ";"),
    "quoted decimal commas": lambda rows: text(decimal_commas(rows)),
    "25,000": lambda rows: text(thousands(rows, ",")),
    "25,000 with tabs": lambda rows: text(thousands(rows, ","), "\t"),
    "25 000": lambda rows: text(thousands(rows, " ")),
    "25 000 unbroken": lambda rows: text(thousands(decimal_commas(rows), "\u202f"), ";"),
    "25.000": lambda rows: text(thousands(decimal_commas(rows), "."), ";"),
    "capitals": lambda rows: text(rows).upper(),
    "stray spaces": lambda rows: text(rows, ", ", "  \n"),
    "blank rows": lambda rows: "\n" + text(rows, end="\n\n,,\n"),
    "title": lambda rows: "Evaporator, run 2\nDuration,65000\n\n" + text(rows),
    "separator line": lambda rows: "sep=;\n" + text(rows, ";"),
    "footnote": lambda rows: text(rows) + "Note: simulated, not measured\n",
    "trailing separators": lambda rows: text(rows, end=",\n"),
    "reversed columns": lambda rows: text([row[::-1] for row in rows]),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cy.read(path, **options)

    return read_content


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_spelling(read, layout, spelling):
    rows, options = LAYOUTS[layout]
    data = read(SPELLINGS[spelling](rows), **options)
    # With the paper's columns reversed, its groups come in the other order.
    order = slice(None, None, -1 if (layout, spelling) == ("paper", "reversed columns") else 1)
    assert data.design.stresses[order] == CYCLES
    assert np.array_equal(data.counts[order], EVAPORATOR.counts)
    assert data == EVAPORATOR or order.step == -1


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_as_a_frame_and_a_workbook(tmp_path, layout):
    rows, options = LAYOUTS[layout]
    (tmp_path / "counts.csv").write_text(text(rows))
    frame = pd.read_csv(tmp_path / "counts.csv")
    frame.to_excel(tmp_path / "counts.xlsx", index=False, startrow=2, startcol=1)
    indexed = frame.set_index(frame.columns[0])
    for source in (frame, frame.convert_dtypes(), indexed, tmp_path / "counts.xlsx"):
        assert cy.read(source, **options) == EVAPORATOR


STANDARD = (EXAMPLES / "evaporator.csv").read_text()


@pytest.mark.parametrize(
    "content",
    [
        STANDARD + "Total,,,,,200\n",
        STANDARD + ",,,,,200\n",
        STANDARD.replace(",,18\n", ",,18\nSubtotal,,,,,140\n") + "Subtotal,,,,,60\nSum,,,,,200\n",
        STANDARD.replace(",0,25000", ",,25000"),
        STANDARD.replace("65000,,", "65000,Inf,"),
        STANDARD.replace("65000,,", "65000,∞,"),
        STANDARD.replace("65000,,", "65000,NA,"),
        STANDARD.replace("000,", "e3,"),
        STANDARD.replace(",0.5,", ",50%,"),
        STANDARD.replace("tau,lower,upper,count", "Duty cycle,From (h),EndTime,No. of failures"),
        STANDARD.replace("count\n", "count\n,,,cycles,cycles,pcs\n"),
        STANDARD.replace("\n", ",fine\n").replace("count,fine", "count,Verdict"),
    ],
)
def test_ordinary_variations_of_the_standard_layout(read, content):
    assert read(content) == EVAPORATOR


def test_repeated_rows_are_added_up_and_reported(read):
    with pytest.warns(cy.CyaltWarning, match="rows 6 and 16, are added up"):
        assert (
            read(STANDARD.replace(",62\n", ",60\n") + "0.3,0.7,0.5,50000,60000,2\n") == EVAPORATOR
        )


def test_omitted_rows_with_the_schedule(read):
    published = "".join(line for line in STANDARD.splitlines(True) if not line.endswith(",0\n"))
    assert read(published, schedule=TIMES) == EVAPORATOR
    assert read(published, schedule=np.array([TIMES, TIMES])) == EVAPORATOR


def test_named_columns(read):
    content = STANDARD.replace("lower,upper,count", "Von,Bis,Ausfälle")
    columns = {"lower": "von", "upper": "Bis", "count": "AUSFÄLLE"}
    assert read(content.encode("cp1252"), columns=columns) == EVAPORATOR


def test_the_table_as_the_paper_prints_it(read):
    content = (
        "Inspection interval\tGroup 1\tGroup 2\n(cycles)\t(s1C=0.70)\t(s2C=1.00)\n"
        "(0, 25,000]\t0\t0\n(25,000,35,000]\t1\t3\n$(35{,}000,\\,45{,}000]$\t13\t30\n"
        "45,000–50,000\t25\t12\n50,000 to 60,000\t62\t14\n(60,000; 65,000]\t21\t1\n"
        "Survivors (>65,000)\t18\t0\nTotal\t140\t60\n"
    )
    assert read(content, stresses=CYCLES) == EVAPORATOR


@pytest.mark.parametrize(
    "column, values",
    [
        ("units", lambda counts, i: sum(counts)),
        ("n", lambda counts, i: "" if i else sum(counts)),
        ("at risk", lambda counts, i: sum(counts[i:])),
        ("on test", lambda counts, i: sum(counts[i + 1 :])),
        ("survivors", lambda counts, i: sum(counts[i + 1 :])),
        ("survivors", lambda counts, i: counts[-1] if i == 5 else ""),
        ("withdrawn", lambda counts, i: counts[-1] if i == 5 else ""),
    ],
)
@pytest.mark.parametrize("failures", ["failures", "cumulative failures"])
def test_every_way_to_account_for_units_in_a_readout(read, column, values, failures):
    lines = [f"group,time,{failures},{column}"]
    for group, counts in enumerate(EVAPORATOR.counts, 1):
        failed = counts if failures == "failures" else np.cumsum(counts)
        lines += [f"Group {group},{t},{failed[i]},{values(counts, i)}" for i, t in enumerate(TIMES)]
    assert read("\n".join(lines), stresses=CYCLES) == EVAPORATOR


def test_frames_of_other_kinds(read):
    frame = pd.read_csv(EXAMPLES / "evaporator.csv")
    assert cy.read(frame.astype("float32")) == EVAPORATOR
    assert read(frame.to_csv()) == EVAPORATOR
    assert cy.read(EVAPORATOR.to_frame(), stresses=CYCLES) == EVAPORATOR
    across = pd.DataFrame(
        EVAPORATOR.counts.T, index=pd.IntervalIndex.from_breaks([0, *TIMES, np.inf]), columns=[1, 2]
    )
    assert cy.read(across, stresses=CYCLES) == EVAPORATOR


def test_the_sheet_with_the_table_is_found_or_named(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["About this test"])
    sheet = book.create_sheet("Run 1")
    for row in thousands(LAYOUTS["standard"][0], ","):
        sheet.append(row)
    sheet["C2"], sheet["C2"].number_format = 0.5, "0%"
    book.save(path)
    assert cy.read(path) == EVAPORATOR
    book.copy_worksheet(sheet).title = "Run 2"
    book.save(path)
    assert cy.read(path, sheet="run 2") == EVAPORATOR
    with pytest.raises(cy.CyaltError, match="several sheets.*'Run 1', 'Run 2'"):
        cy.read(path)
