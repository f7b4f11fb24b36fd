"""Causes of failure in files."""

from pathlib import Path

import pandas as pd
import pytest
from support import ROOT

import cyalt_jax as cy

DESIGN = cy.Design([0], [10, 20], [10])
WANTED = cy.Data(
    DESIGN, [[3, 2, 4]], withdrawn=[[1, 0]], causes={"wear": [[2, 0]], "shock": [[1, 1]]}
)
SCHEDULE = {"schedule": [10, 20]}


@pytest.mark.parametrize(
    "text, options",
    [
        (
            "lower,upper,cause,count|0,10,wear,2|0,10,shock,1|10,,none,1|10,20,Shock,1|10,20,?,1"
            "|20,,Censored,4|Total,,,10",
            {},
        ),
        (
            "time,Failure mode,failures,at risk|10,wear,2,10|10,shock,1,10|20,shock,1,6|20,NA,1,",
            {},
        ),
        (
            "time,mode,failures,withdrawn|10,wear,2,0|10,shock,1,1|20,shock,1,|20,,1,|20,none,0,4",
            {},
        ),
        (
            "time,why,status,count|3,wear,F,2|4,shock,F,1|10,0,S,1|12,ｓｈｏｃｋ.,F,1|13,,F,1|20,,S,4",
            {"columns": {"cause": "why"}, **SCHEDULE},
        ),
        (
            "time,Cause of failure,count|3,wear,2|4,shock,1|10,Censored,1|12,shock,1|13,masked,1"
            "|25,right-censored,4",
            SCHEDULE,
        ),
    ],
)
def test_every_layout_gives_the_same_causes(read, text, options):
    data = read(text, **options)
    assert data == WANTED and list(data.causes) == ["wear", "shock"]


def test_one_shot_rows_share_their_units(read):
    text = "time,tested,cause,failures|10,20,2,3|10,20,1.0,4|20,30,1,9|20,,,1"
    design = cy.Design([0, 0], [[10], [20]], [20, 30])
    wanted = cy.Data(design, [[7, 13], [10, 20]], causes={"2": [[3], [0]], "1": [[4], [9]]})
    data = read(text, layout="one-shot")
    assert data == wanted and list(data.causes) == ["2", "1"]
    assert read("time,tested,cause,failures|10,20,a,3|10,20,b,4").design.units == (20,)


def test_a_cause_is_never_a_totals_row(read):
    data = read("time,mode|3,total loss|4,sum error|20,censored", **SCHEDULE)
    assert data.counts.tolist() == [[2, 0, 1]] and len(data.causes) == 2


def test_censored_units_never_become_failures_silently(read):
    assert read("time,mode|20,Censored|20,Censored", **SCHEDULE).counts.tolist() == [[0, 0, 2]]
    with pytest.warns(cy.CyaltWarning, match="still tell"):
        data = read("time,mode|3,a|4,b|20,Censored", columns={"ignore": "mode"}, **SCHEDULE)
    assert data.counts.tolist() == [[2, 0, 1]] and not data.causes
    with pytest.warns(cy.CyaltWarning, match="blank count as failures"):
        read("time,mode|3,a|4,|20,Censored", **SCHEDULE)


def test_a_mode_that_is_no_cause(read):
    plain = read("lower,upper,count|0,10,3|10,,7")
    text = "mode,lower,upper,count|pulsed,0,10,3|pulsed,10,,7"
    assert read(text) == read(text, columns={"ignore": "mode"}) == plain
    both = read(text + "|steady,0,10,1|steady,10,,2", columns={"group": "mode"})
    assert both.design.labels == ("pulsed", "steady") and not both.causes


@pytest.mark.parametrize(
    "text, message",
    [
        ("lower,upper,mode,count|0,10,a,3|10,,b,7", "row 3.*did not fail"),
        ("time,mode,status|3,a,F|10,censored,F", "row 3.*not a cause"),
        ("time,mode,count|10,a,1|10,b,1|10,Total,2", "row 4.*not a cause"),
        ("time,mode|3,1|4,2|20,0", "row 4.*add a status column"),
        ("time,mode,cumulative,units|10,a,1,9|20,b,2,9", "running totals"),
        ("time,mode,failures,units|10,a,1,9|10,b,2,8", "row 3.*Give it once"),
        ("time,mode,failures,withdrawn|10,a,1,2|10,b,2,2", "row 3.*Give it once"),
        ("time,mode,failures,units|10,a,1,9|10,a,2,9|20,b,1,9", "same inspection and cause"),
        ("interval,cause,Lot A,Lot B|0-10,a,1,2|10-20,b,1,1|>20,,5,5", "groups across"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(cy.CyaltError, match=message):
        read(text, **SCHEDULE)


def with_causes(*names):
    """Ragged schedules, withdrawals, unknown causes, and no failures from the last cause."""
    design = cy.Design([1, 2.5], [[10, 20, 30], [15]], [102, 100], labels=["Total", "b"])
    causes = {name: [[1, at % 2, 0], [2]] for at, name in enumerate(names[:-1])}
    counts, withdrawn = [[30, 20, 1, 49], [60, 40]], [[0, 2, 0], [0]]
    return cy.Data(design, counts, withdrawn=withdrawn, causes=causes | {names[-1]: [[0] * 3, [0]]})


ODD = ["unknown", "NA", "?", "-", "censored", "none", "Total", "0", "007", "1.0", "1", "=1+1", "a"]
ODD += ["A", " pad ", "a,b;c\td\n", '"q"', "炉", "Group 1", "#N/A", "*"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@pytest.mark.parametrize("names", [ODD, ["only"], ["wear", "shock", "rust"]])
def test_causes_read_back_equal(tmp_path, names, suffix):
    cy.write(with_causes(*names), tmp_path / f"saved{suffix}")
    data = cy.read(tmp_path / f"saved{suffix}")
    assert data == with_causes(*names) and list(data.causes) == names


def test_files_of_format_2_still_read():
    path = Path(__file__).parent / "fixtures" / "format2_causes.csv"
    assert cy.read(path) == with_causes("wear", "unknown", "=2", "rust")


def test_only_causes_need_their_column(tmp_path):
    cy.write(WANTED, tmp_path / "split.csv")
    cy.write(cy.Data(WANTED.design, WANTED.counts), tmp_path / "pooled.csv")
    assert "cause" in pd.read_csv(tmp_path / "split.csv")
    assert (tmp_path / "pooled.csv").read_text().split() == [
        "group,stress,lower,upper,count,cyalt_format",
        *("1,0,0,10,3,4", "1,0,10,,1,4", "1,0,10,20,2,4", "1,0,20,,4,4"),
    ]


def test_the_frame_of_data_reads_back():
    assert cy.read(WANTED.to_frame()) == WANTED


def test_the_example_and_its_pooled_counts():
    path = ROOT / "examples" / "causes.csv"
    data, pooled = cy.read(path), cy.read(path, columns={"ignore": "cause"})
    assert data.causes["wear"].tolist() == [[0, 2, 11], [3, 13, 22]]
    assert pooled == cy.Data(data.design, [[4, 5, 18, 53], [9, 18, 28, 5]])
