"""Codes, titles and totals that could mean two things are never read one way in silence."""

import pandas as pd
import pytest
from support import advice

import cyalt_jax as cy

SIX = cy.Lifetimes([100, 200, 300, 400, 500, 500], [100, 200, None, 400, None, None])


def six_units(header, failed, working):
    rows = zip(SIX.lower, SIX.kinds, strict=True)
    return header + "".join(f"|{t:g},{failed if k == 'exact' else working}" for t, k in rows)


@pytest.mark.parametrize(
    "header, failed, working",
    [
        ("futime,fustat", 1, 0),
        ("Thousands of Cycles,Uncensored", 1, 0),
        ("Cumulative hours,Not censored", "Y", "N"),
        ("Hours,Failed", 1, 0),
        ("Hours,Result", "NG", "OK"),
        ("Fail time,Censoring", "None", "Right"),
        ("Cycles,Result", "Fracture", "Run-out"),
        ("Hours,Censor (1=failed)", 1, 0),
        ("Hours,Status (1=censored)", 0, 1),
        ('"Failed = 0, Suspended = 1"|Hours,Status', 0, 1),
        ("Codes: 1 - failure; 2 - suspension|Hours,Status", 1, 2),
        ("0 means failed and 1 means still running.|Hours,Status", 0, 1),
        ("Lot 1 failures|Hours,Status", 1, 0),
    ],
)
def test_statuses_in_other_words(read, header, failed, working):
    assert read(six_units(header, failed, working)) == SIX


@pytest.mark.parametrize(
    "header, failed, working, options",
    [
        ("Note: 1 means the unit was still running|Hours,Status", 0, 1, {}),
        ("Censoring value: 0|Hours,Censor", 1, 0, {}),
        ("Hours,Result", 0, 1, {}),
        ("Hours,c", 0, 1, {"columns": {"status": "c"}}),
    ],
)
def test_codes_in_doubt(read, header, failed, working, options):
    with pytest.warns(cy.CyaltWarning, match="reverse it") as caught:
        read(text := six_units(header, failed, working), **options)
    assert read(text, **options, **advice(caught[0].message)[1]) == SIX


def test_tables_from_r(read):
    surv = read("time1,time2,status|100,1,2|100,200,3|150,1,1|300,1,0")
    assert surv == cy.Lifetimes([0, 100, 150, 300], [100, 200, 150, None])
    late = cy.Lifetimes([100, 200], entry=[10, 20])
    assert read("tstart,tstop,status|10,100,1|20,200,1") == late
    with pytest.warns(cy.CyaltWarning, match="age at entry") as caught:
        read(text := "start,stop,event|10,100,1|20,200,1")
    assert read(text, **advice(caught[0].message)[0]) == late
    with pytest.warns(cy.CyaltWarning, match="'column 1', which is left out"):
        subset = read('"","time","status"|"9",100,1|"4",200,1|"17",300,0')
    assert subset == cy.Lifetimes([100, 200, 300], [100, 200, None])


def test_a_kaplan_meier_table_is_not_taken_for_readouts_in_silence(read):
    text = "time,n.risk,n.event,n.censor|100,6,1,0|200,5,1,0|300,4,0,1|400,3,1,0|500,2,0,2"
    with pytest.warns(cy.CyaltWarning, match="these very times") as caught:
        assumed = read(text)
    readout, exact, ignored = advice(caught[0].message)
    assert read(text, **readout) == assumed
    data = read(text, **exact, **ignored)
    assert sorted(data.lower[data.kinds == "exact"]) == [100, 200, 400] and sum(data.counts) == 6


def test_running_totals_of_units_tested(read):
    text = "Hours,Tested,Failed|168,20,3|500,20,12|1000,20,16"
    with pytest.warns(cy.CyaltWarning, match="running totals") as caught:
        assumed = read(text)
    once, running = (read(text, **options) for options in advice(caught[0].message))
    assert once == assumed == read(f"Destructive test|{text}") and once.design.units == (20,) * 3
    assert running.counts.tolist() == [[3, 9, 4, 4]]
    with pytest.raises(cy.CyaltError) as error:
        read(text := text.replace(",20,", ",77,"))
    readings = [read(text, **options).headline for options in advice(error.value)[1:]]
    assert readings == [
        "16 failures among 77 units in 1 group",
        "31 failures among 231 units in 3 groups",
    ]
    assert read(f"One-shot devices|{text}").headline == readings[1]


def test_titles_that_say_the_numbers_are_no_failures(read):
    sheet = "Temp,N,168h,500h|125,100,40,20"
    with pytest.warns(cy.CyaltWarning, match="percentages"):
        read(f"Percent failed at each readout|{sheet}")
    with pytest.raises(cy.CyaltError, match="units that passed"):
        read(f"Units still alive|{sheet}")
    assert read(f"Stop at 50% failed|{sheet}").counts.tolist() == [[40, 20, 40]]


def test_a_condition_beside_a_lot_and_a_readout_still_to_come(read):
    data = read("Condition,Lot,SS,168h,500h,1000h|125°C,A,77,0,2,|150°C,B,77,3,1,")
    assert data == read("celsius,Lot,SS,168h,500h|125,A,77,0,2|150,B,77,3,1")


def test_totals_in_a_note_are_no_codes(read):
    with pytest.warns(cy.CyaltWarning, match="a note seems to say otherwise"):
        assert read(six_units("Burn-in: 0 failures; 1 suspended|Hours,Status", 1, 0)) == SIX


def test_verdicts_on_whole_samples(read):
    sheet = "Temp,N,168h,500h|125,77,PASS,PASS|150,77,PASS,"
    assert read(f"{sheet}2").counts.tolist() == [[0, 0, 77], [0, 2, 75]]
    with pytest.raises(cy.CyaltError, match="row 3, column '500h': give the number") as error:
        read(f"{sheet}FAIL")
    assert read(f"{sheet}FAIL", **advice(error.value)[0]).headline.startswith("77 failures")


def test_a_last_row_for_all_lots(read):
    sheet = "Lot,Temp,N,168h,500h|A,125,77,1,0|B,150,77,3,2"
    assert read(f"{sheet}|Overall,,154,4,2") == read(sheet)


def test_a_gap_is_placed_by_group_and_row(read):
    with pytest.warns(cy.CyaltWarning, match="in group 2, which starts in row 4"):
        data = read("Temp,lower,upper,count|150,0,10,1|150,10,,5|125,10,20,2|125,20,,3")
    assert data.design.labels[1] == "2" and data.design.stresses[1] == cy.Constant(125)


def test_durations():
    table = pd.DataFrame({"time": pd.to_timedelta(["4 days 04:00:00", "30 min"]), "status": [1, 0]})
    assert cy.read(table) == cy.Lifetimes([100, 0.5], [100, None])


@pytest.mark.parametrize(
    "text, problem",
    [
        ("Time Failed,Time Suspended|100,300|200,500", "below those of the failures"),
        ("Failure time,Censoring time|100,|,300", "below those of the failures"),
        ("hours,event,trunctime,trunctype|100,Failed,1370,Right", "late entry, can be read.$"),
        ("Temp,168h,500h|125,0/77,Feb-77|150,3/77,9/74", "'Feb-77' like the other cells"),
        ("Serial,Hours|A,100|B,200|Average,150", "row 4, .* sums up the others"),
        (
            "Temp,168h Pass,168h Fail,500h Pass,500h Fail|125,76,1,74,2",
            "remove the columns of passes",
        ),
        ("Serial,Fail time|A,100|B,", r"empty.* as in 500\+"),
        ("Minutes,kV per mm|100,100.3|200,122.4", "unknown. For stresses"),
    ],
)
def test_no_advice_that_would_mislead(read, text, problem):
    with pytest.raises(cy.CyaltError, match=problem):
        read(text)


@pytest.mark.parametrize(
    "text, doubt",
    [
        ("Time (log10 h),status|2.1,Failed|2.5,Failed|3,Censored", "read as plain times"),
        ("Temp (1000/K),hours|2.5,100|2.5,150|2.4,50", "read as plain temperatures"),
        (
            "Temp,N,168h,+332h,+500h|125,77,1,0,2",
            "'.332h', '.500h' are read as times since the start",
        ),
    ],
)
def test_headers_that_suggest_other_numbers_are_doubted(read, text, doubt):
    with pytest.warns(cy.CyaltWarning, match=doubt):
        read(text)


@pytest.mark.parametrize(
    "header",
    [
        "Number in Group",
        "No. in group",
        "# in Group",
        "NumberInGroup",
        "n_in_group",
        "Qty per group",
    ]
    + ["Units in group", "Number of units in the group", "No. in State"],
)
def test_a_number_in_a_group_is_a_count(read, header):
    data = read(f"{header},Status,Hours|3,F,140|5,F,310|3,F,520|13,S,600")
    assert data == cy.Lifetimes([140, 310, 520, 600], [140, 310, 520, None], counts=[3, 5, 3, 13])


def test_a_number_in_a_group_may_be_its_size(read):
    wanted = read("hours,failures,units|100,2,20|200,1,20")
    for header in ("Number in group", "No. in lot", "Number in sample"):
        assert read(f"hours,failures,{header}|100,2,20|200,1,20") == wanted
    assert read("lower,upper,count,Number in group|0,100,2,20|100,200,1,20") == wanted
    with pytest.raises(cy.CyaltError, match="on each row, or in the whole group"):
        read("Number in group,status,hours|3,F,140|3,F,310|3,S,600")
    assert read("Group No.,stress,hours|3,1,140|5,2,310").design.labels == ("3", "5")


@pytest.mark.parametrize(
    "header", ["Comment", "Notes", "Label", "Condition", "Mode", "Level", "ID"]
)
@pytest.mark.parametrize("words", [("Failure", "RunOut"), ("F", "S"), ("NG", "OK")])
def test_a_column_of_status_words_is_the_status(read, header, words):
    assert read(six_units(f"Cycles,{header}", *words)) == SIX


def test_remarks_that_tell_of_survivors_are_never_dropped(read):
    assert read(six_units("Cycles,Remarks", "", "run-out")) == SIX
    with pytest.raises(cy.CyaltError, match="'at the weld' does not say.*ignore"):
        read(six_units("Cycles,Remarks", "at the weld", "run-out"))
    assert read("Cycles,Remarks|4,ok|7,ok") == cy.Lifetimes([4, 7])
    assert read("Cycles,Vendor|4,F|7,C").design.categories == {"vendor": ("C", "F")}


def test_too_many_groups_of_counts_are_not_made_lifetimes():
    rows = [(level, *cell) for level in range(2001) for cell in ((0, 9, 2), (9, None, 3))]
    table = pd.DataFrame(rows, columns=["stress", "lower", "upper", "count"])
    with pytest.raises(cy.CyaltError, match="the limit is 2,000 groups") as error:
        cy.read(table)
    assert isinstance(cy.read(table, **advice(error.value)[0]), cy.Lifetimes)
    assert isinstance(cy.read(table.drop(columns="count")), cy.Lifetimes)


@pytest.mark.parametrize(
    "text, remedy",
    [
        ("celsius,hours|85,10|85,20|,30", "Give the temperature at which"),
        ("interval,A,B|volts,5,|0-10,1,2|>10,3,4", "Give the voltage at which"),
        ("hours,failures,units|10,1,9|,2,9", "on every row.$"),
        ("lower,upper,count|0,10,|10,,2", "with 0 for a count of none"),
    ],
)
def test_a_blank_gets_the_advice_for_its_column(read, text, remedy):
    with pytest.raises(cy.CyaltError, match=f"the cell is empty.*{remedy}"):
        read(text)
