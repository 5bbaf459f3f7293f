"""Interactions, ranges, the order of levels, and the questions about several levels at once."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_isofmm import InputError
from napari_isofmm.fmm.design.levels import natural_order
from napari_isofmm.fmm.design.matrices import build_design

TIMES = ["0 h", "30 min", "2 h", "1 d"]
ORDERS = [
    TIMES,
    ["before", "after"],
    ["pre-op", "post-op", "follow-up"],
    ["baseline", "week 2", "week 10", "month 6"],
    ["control", "low", "medium", "high"],
    ["placebo", "drug"],
    ["WT", "KO"],
    ["no", "yes"],
    ["vehicle", "500 nM", "2 µM", "0.1 mM"],
    ["0", "0.25", "0.5", "10"],
    ["-20 °C", "-4 °C", "4 °C", "37 °C"],
    ["day-2", "day-10"],
    ["vehicle control", "drug A", "drug B"],
    ["young", "old"],
    ["WT", "KO", "WT + drug"],
    ["D2", "H1", "S3"],
]


def crossed(repeats=2, **levels):
    return pd.DataFrame(list(itertools.product(*levels.values())) * repeats, columns=list(levels))


def effects(design, values):
    return np.linalg.lstsq(design.x, np.asarray(values, float), rcond=None)[0]


FACTORIAL = crossed(genotype=["WT", "KO"], treatment=["vehicle", "drug"])
COURSE = crossed(group=["placebo", "drug"], time=TIMES)
DOSES = crossed(group=["WT", "KO"], dose=[-5, 10, 45])


@given(st.sampled_from(ORDERS).flatmap(lambda order: st.tuples(st.just(order), st.permutations(order))))
def test_levels_take_their_natural_order_from_any_order_of_rows(orders):
    assert list(natural_order(orders[1])) == orders[0]


@pytest.mark.parametrize("order", ORDERS)
def test_every_pair_is_later_minus_earlier(order):
    samples = crossed(x=order)
    design = build_design("x", samples)
    rising = effects(design, samples.x.map(order.index))
    assert len(design.all_pairs()) == len(order) * (len(order) - 1) / 2
    assert sorted(design.all_pairs()) == sorted(design.suggested_contrasts())
    assert all(design.contrast(text).weights @ rising > 0.99 for text in design.all_pairs())


def test_the_user_s_order_wins_and_leaves_the_effects_where_they_were():
    order, samples = ["treated", "zinc", "control"], crossed(group=["control", "treated", "zinc"])
    categorical = samples.assign(group=pd.Categorical(samples.group, ["unused", *order], ordered=True))
    for sheet in (categorical, samples.assign(Group_order=samples.group.map(order.index))):
        design = build_design("group", sheet)
        assert design.all_pairs() == ["zinc - treated", "control - treated", "control - zinc"]
        assert design.suggested_contrasts() == design.all_pairs()
        assert design.names == ("control", "treated", "zinc")


@pytest.mark.parametrize(
    "text", ["genotype:treatment", "Treatment : genotype", "genotype * treatment", "(KO - WT):(drug - vehicle)"]
)
def test_an_interaction_is_read_by_its_usual_spelling(text):
    knockout, drug = FACTORIAL.genotype == "KO", FACTORIAL.treatment == "drug"
    design = build_design("genotype * treatment", FACTORIAL)
    assert design.contrast(text).weights @ effects(design, 5 * knockout + 3 * drug + 2 * knockout * drug) == (
        pytest.approx(2)
    )


def test_an_interaction_is_worded_and_suggested():
    design = build_design("genotype * treatment", FACTORIAL)
    comparison = design.contrast("genotype:treatment")
    assert comparison.higher == "KO (change from vehicle to drug)"
    assert "against the same change in WT" in comparison.meaning
    assert {"genotype:treatment", "KO:drug - KO:vehicle", "KO:drug - WT:drug"} <= set(design.suggested_contrasts())
    assert len(design.all_pairs()) == 6


def test_a_column_named_like_its_level_still_means_the_interaction():
    design = build_design("genotype * drug", FACTORIAL.rename(columns={"treatment": "drug"}))
    np.testing.assert_allclose(np.abs(design.contrast("genotype:drug").weights), 1)


def test_a_suggested_contrast_spans_the_range_and_the_bare_name_is_per_unit():
    design = build_design("dose * group", DOSES)
    planted = effects(design, DOSES.dose * np.where(DOSES.group == "KO", 0.3, 0.1))
    spanning, per_unit = design.contrast(design.suggested_contrasts()[0]), design.contrast("dose")
    assert (spanning.weights @ planted, per_unit.weights @ planted) == pytest.approx((10, 0.2))
    assert (spanning.higher, per_unit.higher) == ("high dose", "high dose")
    assert "from -5 to 45" in spanning.meaning and "per unit" in per_unit.meaning
    assert design.contrast("group:dose").weights @ planted == pytest.approx(0.2)
    assert design.contrast(design.suggested_contrasts()[-1]).weights @ planted == pytest.approx(10)
    assert design.level_test("any dose:group").weights @ planted == pytest.approx([5, 15])


def test_any_level_gives_the_means_and_any_interaction_the_differences():
    design = build_design("group * time", COURSE)
    planted = effects(design, COURSE.time.map(TIMES.index) + 8 * ((COURSE.group == "drug") & (COURSE.time == "2 h")))
    test = design.level_test("Any Time")
    assert (test.factor, list(test.levels)) == ("time", TIMES)
    assert test.weights @ planted == pytest.approx([0, 1, 6, 3])
    for text in ("any group:time", "any time * group"):
        assert design.level_test(text).weights @ planted == pytest.approx([0, 0, 8, 0])
    assert design.level_test("drug - placebo") is None
    assert design.level_tests() == ["any time", "any group:time"]


def test_any_interaction_of_three_groups_spans_all_of_it_and_no_main_effect():
    samples = crossed(group=["control", "low", "high"], time=TIMES)
    design = build_design("group * time", samples)
    weights = design.level_test("any group:time").weights
    additive = samples.group.map(len) + samples.time.map(TIMES.index) ** 2
    assert np.linalg.matrix_rank(weights - weights[0]) == 2 * 3
    assert weights @ effects(design, additive) == pytest.approx(0)


@pytest.mark.parametrize(
    ("formula", "samples", "text", "message"),
    [
        ("group * time", COURSE, "any nonsense", "'group', 'time', 'group:time'"),
        ("group + time", COURSE, "any group:time", "always 0"),
        ("group * time", COURSE, "group:time", r"'any group:time'.*\(drug - placebo\):\(30 min - 0 h\)"),
        ("genotype + treatment", FACTORIAL, "genotype:treatment", r"with '\*'"),
        ("dose", DOSES, "any dose", r"factor\(dose\)"),
        ("dose", DOSES, "dose[high]", "a value of 'dose'"),
    ],
)
def test_questions_that_the_model_cannot_answer_are_explained(formula, samples, text, message):
    design = build_design(formula, samples)
    with pytest.raises(InputError, match=message):
        design.level_test(text) or design.contrast(text)


def test_a_group_may_be_called_any():
    design = build_design("group", crossed(group=["none", "any dose"]))
    assert design.level_test("any dose - none") is None
