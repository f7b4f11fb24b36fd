"""What `write` saves reads back equal, today and from files of earlier days."""

import csv
import os
from pathlib import Path

import jax.numpy as jnp
import openpyxl
import pandas as pd
import pytest

import cyalt_jax as cy

FIXTURES = Path(__file__).parent / "fixtures"
MIXED = [
    cy.Constant(300),
    cy.Cyclic(290, 350, 0.25, period=24),
    cy.MultiCyclic([290, 320, 350], [0.5, 0.25, 0.25]),
    cy.Steps([293, 353], [500]),
    cy.Ramp(293, 0.1, until=400),
]
LABELS = ["=1+1", "+A", "-40 °C", "@x", "'=x", " pad ", "", "a\r\nb", '"q"', "007", "Total", "#N/A"]
LABELS += ["Group 1", "a;b,c\td", "炉", "u\u0308", "NA", "na", "same", "same", "\x00", "#1"]


def data_with(stresses, **names):
    """Ragged schedules, times that need every digit, and withdrawals."""
    odd = [group % 2 for group in range(len(stresses))]
    inspections = [[1.125, 1000] if short else [0.1 + 0.2, 500, 1e17] for short in odd]
    design = cy.Design(stresses, inspections, [10] * len(odd), **names)
    counts = [[4, 6, 0] if short else [0, 3, 1, 4] for short in odd]
    return cy.Data(design, counts, withdrawn=[[0, 0] if short else [0, 2, 0] for short in odd])


CASES = {
    "evaporator": cy.datasets.evaporator(),
    "constant": data_with([1.125, -2]),
    "three decimals only": cy.Data(cy.Design([1.125], [2.375], [3]), [[1, 2]]),
    "named": data_with([[85, 60], [110, 85]], stress_names=["celsius", "humidity"]),
    "named out of order": data_with([[60, 85], [85, 110]], stress_names=["humidity", "celsius"]),
    "named freely": data_with([1, 2], stress_names=["=Salt, ppm"]),
    "named stress": data_with([1, 2], stress_names=["stress"]),
    "unnamed pairs": data_with([[1, 2], [3, 4]]),
    "periods": data_with([cy.Cyclic(0, 1, 0.5), cy.Cyclic(0, 2, 1 / 3, period=2.5)]),
    "paired cycles": data_with([cy.Cyclic([0, 1], [2, 3], 0.5), cy.Ramp([0, 1], [1, 0])]),
    "mixed": data_with(MIXED, stress_names=["kelvin"], labels=["=A", " b", "Süd", "d", "d"]),
    "labels": data_with([1] * len(LABELS), labels=LABELS),
    "factors": data_with(
        [[1, 5], [0, 5], [1, 7]],
        stress_names=["Lot", "volts"],
        categories={"Lot": ["b", "NA", "unused"]},
    ),
    "factors under cycles": data_with(
        [cy.Cyclic([0, 1], [0, 3], 0.5)], stress_names=["count", "x"], categories={"count": ["1"]}
    ),
    "times alone": cy.Lifetimes([3, 0.1 + 0.2, 3]),
    "lifetimes": cy.Lifetimes(
        [5, 0, 7.25, 20, 1e17, 1],
        [5, 4, 9, None, None, 1],
        stresses={"volts": [3, 1, 3, 1, 2, 2], "celsius": 85, "vendor": ["=B", "1", "a", *"AAA"]},
        counts=[1, 2, 3, 4, 5, 0],
        causes=["wear", None, "unknown", None, None, "rust"],
        entry=[0, 0, 2.5, 10, 0, 0],
    ),
    "lifetimes with ends": cy.Lifetimes([1, 2, 3], [1, 2, None], until=[2.5, None, 3]),
    "lifetimes on a schedule": cy.Lifetimes([0, 10, 0, 20], [10, None, 20, None], stresses=2),
    "lifetimes under profiles": cy.Lifetimes(
        range(1, 6), stresses=MIXED, groups=LABELS[:5], stress_names=["kelvin"]
    ),
    "lifetimes out of order": cy.Lifetimes([1, 2], stresses=[cy.Constant(2), cy.Constant(1)]),
    "lifetimes in odd columns": cy.Lifetimes([1, 2], stresses={"time": [2, 1], "a b": ["x", ""]}),
    "labelled lifetimes": cy.Lifetimes([1, 2, 3], stresses=[[1, 2]] * 3, groups=["b", "a", "b"]),
    "one-shot": cy.Data(cy.Design([1, 1], [[10], [20]], [5, 5]), [[3, 2], [4, 1]]),
}


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@pytest.mark.parametrize("case", CASES)
def test_what_is_written_reads_back_equal(tmp_path, case, suffix):
    cy.write(CASES[case], tmp_path / f"saved{suffix}")
    assert cy.read(tmp_path / f"saved{suffix}") == CASES[case]


@pytest.mark.parametrize("case", ["named", "periods", "mixed"])
def test_files_of_format_1_still_read(case):
    assert cy.read(FIXTURES / f"format1_{case}.csv") == CASES[case]


def test_files_of_formats_3_to_5_still_read():
    assert cy.read(FIXTURES / "format5_ends.csv") == CASES["lifetimes with ends"]
    assert cy.read(FIXTURES / "format3_lifetimes.csv") == CASES["lifetimes"]
    assert cy.read(FIXTURES / "format4_factors.csv") == CASES["factors"]
    frame = pd.read_csv(FIXTURES / "format3_lifetimes.csv")
    assert cy.read(frame.iloc[:, ::-1]) == CASES["lifetimes"]


def test_the_file_is_an_ordinary_table(tmp_path):
    cy.write(CASES["evaporator"], tmp_path / "saved.csv")
    frame = pd.read_csv(tmp_path / "saved.csv")
    assert " ".join(frame.columns) == "group floor ceiling tau lower upper count cyalt_format"
    assert cy.read(frame) == CASES["evaporator"]
    resaved = frame.to_csv(index=False, sep=";", decimal=",") + "Total;;;;;;200;14\n"
    (tmp_path / "saved.csv").write_text(resaved)
    assert cy.read(tmp_path / "saved.csv") == CASES["evaporator"]


def test_labels_are_never_formulas(tmp_path):
    cy.write(CASES["labels"], tmp_path / "saved.csv")
    cy.write(CASES["labels"], tmp_path / "saved.xlsx")
    with open(tmp_path / "saved.csv", encoding="utf-8-sig", newline="") as file:
        assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in csv.reader(file))
    sheet = openpyxl.load_workbook(tmp_path / "saved.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}


def test_a_profile_of_code_is_refused_and_the_remedy_works(tmp_path):
    wave = cy.Waveform(jnp.sin, 6.0)
    data = cy.Data(cy.Design([wave], [10], [3]), [[1, 2]])
    with pytest.raises(cy.CyaltError, match="Waveform profile is defined by code"):
        cy.write(data, tmp_path / "saved.csv")
    assert not list(tmp_path.iterdir())
    data.to_frame().to_csv(tmp_path / "saved.csv")
    assert cy.read(tmp_path / "saved.csv", stresses=wave) == data


@pytest.mark.parametrize(
    "name, message", [("saved.json", "ends in .csv"), ("no/saved.csv", "folder exists")]
)
def test_paths_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(cy.CyaltError, match=message):
        cy.write(CASES["evaporator"], tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "saved.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(cy.CyaltError, match="No space left"):
        cy.write(CASES["evaporator"], path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
