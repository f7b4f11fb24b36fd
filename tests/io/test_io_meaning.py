"""What the reader makes of stresses, gaps, withdrawals, one-shot groups and exact times."""

from pathlib import Path

import pytest

import cyalt_jax as cy
from cyalt_jax.io.tables.sources import decoded

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")


@pytest.fixture
def read(tmp_path):
    def read_lines(*lines, saved_as="utf-8", **options):
        path = tmp_path / "counts.csv"
        path.write_text("\n".join(lines), encoding=saved_as)
        return cy.read(path, **options)

    return read_lines


@pytest.mark.parametrize(
    "header, names",
    [
        ("stress", None),
        ("Stress (MPa)", None),
        ("celsius", ("celsius",)),
        ("Temp. °C", ("celsius",)),
        ("temp_K", ("kelvin",)),
        ("Stress (K)", ("kelvin",)),
        ("Oven temperature [degF]", ("fahrenheit",)),
        ("Temperature", ("temperature",)),
        ("RH (%)", ("humidity",)),
        ("Voltage (kV)", ("voltage",)),
    ],
)
def test_stress_names(read, header, names):
    design = read(f"{header},lower,upper,count", "85,0,10,1", "85,10,,2").design
    assert (design.stresses, design.stress_names) == ((cy.Constant(85),), names)


def test_temperature_comes_first_and_other_columns_can_be_stresses(read):
    lines = "Salt,rh,celsius,lower,upper,count", "3,85%,120,0,10,1", "3,85%,120,10,,2"
    design = read(*lines, columns={"stress": "Salt"}).design
    assert design.stress_names == ("celsius", "humidity", "salt")
    assert design.stresses == (cy.Constant([120, 85, 3]),)


def test_a_cycle_keeps_its_unit_and_period(read):
    header = "floor (°C),ceiling (°C),tau,period,time,failed,n"
    design = read(header, "-40,85,0.5,2,10,1,5").design
    assert design.stresses == (cy.Cyclic(-40, 85, 0.5, period=2),)
    assert design.stress_names == ("celsius",)


def test_stresses_in_the_headers_of_groups(read):
    lines = (
        "Hours,150 °C,Oven B (175°C),Total",
        "0-10,1,2,3",
        "10-20,3,-,3",
        ">10,-,5,5",
        ">20,4,,4",
    )
    design = cy.Design([150, 175], [[10, 20], [10]], [8, 7], stress_names=["celsius"])
    expected = cy.Data(design.replace(labels=["1", "Oven B (175°C)"]), [[1, 3, 4], [2, 5]])
    assert read(*lines) == expected


def test_groups_across_with_times_and_sizes(read):
    data = read("Hours,Low,Mid,High", "Units,9,8,7", "10,0,1,3", "20,1,2,2", stresses=[1, 2, 3])
    assert data.design.labels == ("Low", "Mid", "High")
    assert data.counts.tolist() == [[0, 1, 8], [1, 2, 5], [3, 2, 2]]


def test_labels_that_look_alike_are_one_group(read):
    data = read("group,lower,upper,count", "Süd 1,0,10,1", "SU\u0308D\xa01,10,,2")
    assert (data.design.labels, data.design.stresses) == (("Süd 1",), (cy.Constant(0),))


@pytest.mark.parametrize("label", ["125°C", "Øst", "ÉTÉ", "µ±€", "β=0.4", "Печь", "炉"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_short_texts_are_never_taken_for_another_encoding(label, encoding):
    for text in (f"{label}\ntime\n1\n2\n", "group;time\r\n" + f"{label};12,5\r\n" * 9):
        # An even number of bytes is also valid UTF-16.
        for content in (each.encode(encoding, "ignore") for each in (text, f"{text}\n")):
            assert decoded("file", content)[0] == content.decode(encoding)


def test_a_guessed_code_page_is_reported_if_labels_look_garbled(read):
    lines = "group,lower,upper,count", "Печь,0,10,1", "Печь,10,,2"
    with pytest.warns(cy.CyaltWarning, match="code page"):
        read(*lines, saved_as="cp1251")
    assert read(*lines, saved_as="cp1251", encoding="cp1251").design.labels == ("Печь",)
    western = (line.replace("Печь", "Größe") for line in lines)
    assert read(*western, saved_as="cp1252").design.labels == ("Größe",)


def test_the_decimal_mark_can_be_stated(read):
    lines = "lower;upper;count", "0;1,536;1", "1,536;;2"
    assert read(*lines, decimal=",").design.inspections == ((1.536,),)
    assert read(*lines, decimal=".").design.inspections == ((1536,),)


GAPPED = "stress,lower,upper,count", "1,20,,9", "2,20,30,1", "2,50,60,2", "2,60,,3"


def test_each_gap_is_one_empty_cell_and_is_reported_once(read):
    with pytest.warns(cy.CyaltWarning, match=r"\(3 in all\).*schedule") as notices:
        data = read(*GAPPED)
    assert len(notices) == 1
    assert data.design.inspections == ((20,), (20, 30, 50, 60))
    assert data.counts[1].tolist() == [0, 1, 0, 2, 3]


def test_a_schedule_fills_gaps_and_ends_with_each_group(read):
    data = read(*GAPPED, schedule=range(10, 80, 10))
    assert data.design.inspections == ((10, 20), (10, 20, 30, 40, 50, 60))
    assert data.counts.tolist() == [[0, 0, 9, 0, 0, 0, 0], [0, 0, 1, 0, 0, 2, 3]]


def test_a_computed_schedule_matches_typed_times(read):
    data = read("lower,upper,count", "0.2,0.3,1", "0.3,,2", schedule=[0.1, 0.1 * 2, 0.1 * 3])
    assert data.counts.tolist() == [[0, 0, 1, 2]]


@pytest.mark.parametrize(
    "lines",
    [
        ("lower,upper,count", "0,10,1", "10,,2", "10,20,3", "20,,4"),
        ("lower,upper,status,count", "0,10,F,1", "10,10,S,2", "10,20,F,3", "20,20,S,4"),
        ("time,failures,withdrawn", "20,3,4", "10,1,2"),
        ("time,failures,at risk", "0,,10", "10,1,10", "20,3,7"),
        ("time,failures,withdrawn,units", "10,1,2,10", "20,3,,10", "Total,4,2,"),
        ("time,failures,withdrawn,remaining", "10,1,2,7", "20,3,0,4"),
        ("time,failures,withdrawn,remaining", "10,1,2,9", "20,3,0,4"),
        ("start,end,at risk,failed,removed", "0,10,10,1,2", "10,20,7,3,0"),
        ("interval,Group 1", "<=10,1", "Withdrawn,2", "10-20,3", "Survivors,4"),
    ],
)
def test_withdrawals(read, lines):
    data = read(*lines, cumulative=False)
    assert data == cy.Data(cy.Design([0], [10, 20], [10]), [[1, 3, 4]], withdrawn=[[2, 0]])


@pytest.mark.parametrize(
    "lines, layout",
    [
        (
            ("inspected_at,lower,upper,count", "10,0,10,3", "10,10,,2", "20,0,20,4", "20,20,,1"),
            None,
        ),
        (("lower,upper,count", "0,10,3", "10,,2", "0,20,4", "20,,1"), None),
        (("inspected_at,tested,failed", "10,5,3", "20,5,4"), None),
        (("time,failed,survived", "10,3,2", "20,4,1"), "one-shot"),
    ],
)
def test_one_shot_groups(read, lines, layout):
    expected = cy.Data(cy.Design([0, 0], [[10], [20]], [5, 5]), [[3, 2], [4, 1]])
    assert read(*lines, layout=layout) == expected
    assert read(*lines, layout=layout, schedule=[10, 20]) == expected


@pytest.mark.parametrize(
    "lines, layout",
    [
        (("lower,upper,count", "4,4,1", "10,10,1", "10.5,10.5,1", "25,,2"), None),
        (("time,censored", "4,0", "10,0", "10.5,0", "20,1", "25,1"), None),
        (("unit,hours,failed", "a,4,yes", "b,10,yes", "c,10.5,yes", "d,20,no", "e,20,no"), None),
        (("time,event,freq", "4,1,1", "10,1,1", "10.5,1,1", "20,0,2"), None),
        (("time,failures,units", "4,1,5", "10,1,5", "10.5,1,5"), "exact"),
    ],
)
def test_exact_times(read, lines, layout):
    assert read(*lines, schedule=[10, 20], layout=layout).counts.tolist() == [[2, 1, 2]]


def test_assumptions_about_survivors_are_reported(read):
    with pytest.warns(cy.CyaltWarning, match="after the last inspection count as survivors"):
        assert read("time", "4", "30", schedule=[10, 20]).counts.tolist() == [[1, 0, 1]]
    with pytest.warns(cy.CyaltWarning, match="No survivors are listed"):
        assert read("time", "4", "14,5", schedule=[10, 20]).counts.tolist() == [[1, 1, 0]]


def test_the_other_examples():
    temperature = cy.read(ROOT / "examples" / "temperature.csv").design
    assert (temperature.units, temperature.stress_names) == ((60, 40, 30), ("celsius",))
    assert cy.read(ROOT / "examples" / "one_shot.csv").design.units == (20,) * 6
    steps = cy.read(ROOT / "examples" / "step_times.csv", schedule=[300, 500])
    assert steps.counts.tolist() == [[4, 7, 4]]


@needs_shared
def test_published_integrated_circuits():
    with pytest.warns(cy.CyaltWarning, match="gap"):
        second = cy.read(SHARED / "icdevice2.csv")
    assert second.design.stresses == tuple(map(cy.Constant, (150, 175, 200, 250, 300)))
    assert (second.design.units, second.design.withdrawals) == ((50,) * 5, None)
    with pytest.warns(cy.CyaltWarning, match="gap"):
        first = cy.read(SHARED / "icdevice1.csv")
    assert first.design.units == (50,) * 5
    assert first.to_frame().groupby("kind")["count"].sum()["withdrawn"] == 6


@needs_shared
@pytest.mark.parametrize(
    "name, groups, inspections, units",
    [("electro_explosive", 9, 1, 90), ("turbine_wheel", 11, 1, 432), ("part_cracking", 1, 8, 167)],
)
def test_published_tables_without_gaps(name, groups, inspections, units):
    data = cy.read(SHARED / f"{name}.csv")
    assert (data.counts.shape, data.counts.sum()) == ((groups, inspections + 1), units)


@needs_shared
def test_published_step_stress():
    steps = cy.Steps([293, 353], [500])
    data = cy.read(SHARED / "step_solar_lighting.csv", stresses=steps, schedule=[500, 600])
    assert data == cy.Data(cy.Design([steps], [500, 600], [35]), [[16, 15, 4]])
