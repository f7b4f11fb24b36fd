"""`cy.Lifetimes` as a container."""

import numpy as np
import pandas as pd
import pytest

import cyalt_jax as cy


def test_records_keep_their_order_and_are_grouped_by_stress():
    data = cy.Lifetimes(
        [5, 0, 3, 9], [5, 2, 4, None], stresses=[80, 40, 80, 40], counts=[1, 2, 3, 4]
    )
    assert data.kinds.tolist() == ["exact", "left", "interval", "right"]
    assert data.group.tolist() == [1, 0, 1, 0]
    assert data.design == cy.Monitoring([40, 80], [6, 4], until=[9, 5])
    assert data.headline == "6 failures among 10 units in 2 groups"


def test_named_columns_may_hold_categories():
    columns = {"celsius": [80, 40, 80], "vendor": ["B", "A", "A"]}
    data = cy.Lifetimes([1, 2, 3], stresses=columns)
    assert data == cy.Lifetimes([1, 2, 3], stresses=pd.DataFrame(columns))
    assert data.design.stress_names == ("celsius", "vendor")
    assert data.design.categories == {"vendor": ("A", "B")}
    assert [stress.level for stress in data.design.stresses] == [(40, 0), (80, 0), (80, 1)]
    assert str(data).splitlines()[4].split()[-2:] == ["80", "B"]


def test_profiles_causes_labels_and_empty_records():
    steps = cy.Steps([1, 2], [5])
    data = cy.Lifetimes(
        [1, 2, 3, 4],
        [1, 2, np.inf, 4],
        stresses=[steps, 1.0, cy.Steps([1, 2], [5]), 7],
        counts=[2, 1, 1, 0],
        causes=["wear", None, None, "wear"],
        groups=["a", "b", "a", "c"],
    )
    assert data.design.stresses == (steps, cy.Constant(1))
    assert data.design.labels == ("a", "b")
    assert data.headline == "3 failures (2 wear, 1 unknown) among 4 units in 2 groups"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [2], "upper": [1]}, "cannot exceed"),
        ({"lower": [-1]}, "negative"),
        ({"lower": [0]}, "life of 0"),
        ({"lower": [1], "upper": [np.nan]}, "right-censored"),
        ({"lower": [1, 2], "upper": [1]}, "2 records"),
        ({"lower": [1], "entry": [2]}, "before it enters"),
        ({"lower": [1], "counts": [0.5]}, "whole"),
        ({"lower": [1], "upper": [None], "causes": ["wear"]}, "did not fail"),
        ({"lower": [1, 2], "stresses": {"volts": [1, "high"]}}, "mixes text"),
        ({"lower": [1, 2], "stresses": [1, 2], "groups": ["a", "a"]}, "more than one stress"),
    ],
)
def test_impossible_records_are_refused(arguments, message):
    with pytest.raises(cy.CyaltError, match=message):
        cy.Lifetimes(**arguments)
