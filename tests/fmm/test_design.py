import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_isofmm import Design, InputError
from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.fmm.design.suggestion.reading import suggest_formula
from napari_isofmm.fmm.design.variance_components import _Spread

SAMPLES = pd.DataFrame({
    "group": np.repeat(["control", "short", "long"], 8),
    "animal": np.repeat([f"rat{n}" for n in range(12)], 2),
    "sex": np.tile(list("mmff"), 6),
    "body weight": np.random.default_rng(0).normal(300, 20, 24),
    "batch": np.tile([1, 2, 3], 8),
})  # fmt: skip
WEIGHT = SAMPLES["body weight"]
MALE, LONG, SHORT = SAMPLES.sex == "m", SAMPLES.group == "long", SAMPLES.group == "short"


def estimate(formula, contrast, values, samples=SAMPLES):
    design = build_design(formula, samples)
    return design.contrast(contrast).weights @ np.linalg.lstsq(design.x, np.asarray(values, float), rcond=None)[0]


@pytest.mark.parametrize(
    ("formula", "contrast", "values", "expected"),
    [
        ("group", "control - long", 3 * LONG, -3),
        ("y ~ 0 + Group", "LONG vs control", 3 * LONG, 3),
        ("group", "(short + long) / 2 - control", 3 * LONG + SHORT, 2),
        ("group", "0.5 * short + 1/2*long - control", 3 * LONG + SHORT, 2),
        ("group + sex", "mean", 3 * LONG + 2 * MALE, 2),
        ("group * sex", "m - f", 6 * LONG * MALE, 2),
        ("group * sex", "(long:m - control:m) - (long:f - control:f)", 6 * LONG * MALE + MALE, 6),
        ("group + body weight", "body weight", 0.25 * WEIGHT + LONG, 0.25),
        ("group * `body weight`", "body weight:long - body weight:short", 0.25 * WEIGHT * LONG, 0.25),
        ("group * body_weight", "long - control", 0.25 * WEIGHT * LONG, 0.25 * WEIGHT.mean()),
        ("0 + body weight", "body weight", 2 * WEIGHT, 2),
        ("group + factor(batch)", "3 - 1", 5 * (SAMPLES.batch == 3), 5),
        ("group + C(batch)", "(1 + 2) / 2 - batch[3]", 5 * (SAMPLES.batch == 3), -5),
    ],
)
def test_a_contrast_recovers_what_was_planted(formula, contrast, values, expected):
    assert estimate(formula, contrast, values) == pytest.approx(expected)


def test_groups_are_coded_as_cell_means():
    design = build_design("group + (1 | animal)", SAMPLES)
    np.testing.assert_array_equal(design.x, pd.get_dummies(SAMPLES.group)[list(design.names)])
    assert design.suggested_contrasts() == ["long - control", "short - control", "long - short"]


@pytest.mark.parametrize(
    "names",
    [
        ("<b>x</b>", "=1+1", "5 µM"),
        ("wild-type", "wild", "type"),
        ("+", "-", "a - b"),
        ("1", "2", "mean"),
        ("a`b", "A", "a"),
    ],
)
def test_any_text_can_name_a_group(names):
    samples = SAMPLES.assign(group=np.repeat(names, 8))
    values = np.repeat([1.0, 10.0, 100.0], 8)
    design = build_design("group", samples)
    assert len(design.suggested_contrasts()) == 3
    for text in design.suggested_contrasts():
        sides = design.contrast(text)
        expected = 10 ** names.index(sides.higher) - 10 ** names.index(sides.lower)
        assert estimate("group", text, values, samples) == pytest.approx(expected)
    assert estimate("group", f"{names[0]} - {names[1]}", values, samples) == pytest.approx(-9)


@pytest.mark.parametrize(
    ("formula", "contrast", "message"),
    [
        ("grop", "", "Did you mean 'group'.*'animal'"),
        ("group", "control - lng", "'lng'.*'control', 'short', 'long'"),
        ("group", "group", "Say which of its levels"),
        ("group", "long - long", "with itself"),
        ("batch", "2 - 1", r"factor\(batch\)"),
        ("group + animal", "", "confounded: 'group' is fully determined by 'animal'"),
        ("group + (1 | group)", "", "no replication for 'group'"),
        ("group + (1 | animal", "", r"expected '\)'"),
        ("group + sex", "(long:m - control:m) - (long:f - control:f)", "always 0"),
        ("__import__('os').getcwd()", "", "no sample sheet column"),
    ],
)
def test_mistakes_are_explained(formula, contrast, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, SAMPLES).contrast(contrast)


def test_designs_that_cannot_answer_are_refused():
    with pytest.raises(InputError, match="no replication: 3 images"):
        build_design("group", SAMPLES[::8])
    with pytest.raises(InputError, match="'sex' has no usable value in sample 4"):
        build_design("sex", SAMPLES.assign(sex=SAMPLES.sex.mask(SAMPLES.index == 3)))
    partly = build_design("group + day", SAMPLES.assign(day=np.where(LONG, "mon", np.where(MALE, "tue", "wed"))))
    assert partly.suggested_contrasts()[0] == "short - control"
    with pytest.raises(InputError, match="cannot be estimated"):
        partly.contrast("long - control")


def test_one_gel_per_animal_is_an_ordinary_design():
    design = build_design("group + (1 | animal)", SAMPLES[::2])
    assert [each.name for each in design.components] == ["residual"]
    assert "estimated as one" in design.notes[0]


def test_forgotten_replicates_and_numbered_labels_are_pointed_out():
    assert suggest_formula(SAMPLES) == "group + (1 | animal)"
    repeats, numbered = build_design("group + batch", SAMPLES).notes
    assert "(1 | animal)" in repeats
    assert "factor(batch)" in numbered


def test_raw_matrices_give_the_formula_s_design():
    named = build_design("group + (1 | animal)", SAMPLES)
    raw = Design.from_matrices(named.x, pd.get_dummies(SAMPLES.animal), residual_by=SAMPLES.sex)
    np.testing.assert_array_equal(raw.contrast("x1 - x2").weights, named.contrast("control - long").weights)
    assert [each.name for each in raw.components] == ["z1", "residual (f)", "residual (m)"]
    with pytest.raises(InputError, match="confounded"):
        Design.from_matrices(np.column_stack([named.x, np.ones(24)]))


def test_a_labelled_covariance_is_matched_by_name():
    names = SAMPLES.animal.unique()
    known = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(12), range(12))), names, names)
    shuffled = known.sample(frac=1, random_state=0)
    loading = build_design("group + (1 | animal)", SAMPLES, random_covariance=shuffled).components[0].loading
    np.testing.assert_allclose(loading @ loading.T, known.loc[SAMPLES.animal, SAMPLES.animal], atol=1e-12)


PIECES = ["group", "sex", "long", "m", "batch", "animal", *"+-*/:()|[]`01 ", "factor(", "2.5", "mean"]


@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_is_read_or_refused_clearly(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(build_design(text, SAMPLES).x).all()
    with contextlib.suppress(InputError):
        assert np.isfinite(build_design("group * sex + batch", SAMPLES).contrast(text).weights).all()


@pytest.mark.parametrize("name", ["Tier", "biological replicate", "fish"])
def test_the_subject_column_is_found_whatever_its_name(name):
    samples = SAMPLES.rename(columns={"animal": name, "group": "diet"})[[name, "diet", "batch"]]
    assert suggest_formula(samples).replace("`", "") == f"diet + (1 | {name})"
    assert name in build_design("diet", samples).notes[0]


def test_numbered_animals_outside_brackets_are_pointed_out():
    notes = build_design("group + animal", SAMPLES.assign(animal=np.arange(24) // 2)).notes
    assert "(1 | animal)" in notes[0] and "straight-line" in notes[1]


def test_repeated_gels_in_a_paired_study_get_their_own_term():
    paired = pd.DataFrame({"patient": np.arange(24) // 4, "time": ["before", "before", "after", "after"] * 6})
    assert suggest_formula(paired) == "time + (1 | patient / time)"
    assert suggest_formula(paired[::2]) == "time + (1 | patient)"


def test_overlaps_of_sparse_and_dense_loadings_equal_those_of_the_full_covariances():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(90, 3)))[0]
    loadings = [np.eye(90), np.eye(30)[rng.integers(30, size=90)] * rng.normal(size=(90, 1)), rng.normal(size=(90, 7))]
    left = [loading - basis @ basis.T @ loading for loading in loadings]
    expected = [[np.sum((a @ a.T) * (b @ b.T)) for a in left] for b in left]
    spreads = [_Spread(loading, basis) for loading in loadings]
    np.testing.assert_allclose([[a.overlap(b) for a in spreads] for b in spreads], expected)
