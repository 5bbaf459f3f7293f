"""The model that a sheet suggests, whatever its columns are called and in whatever order its rows stand."""

import contextlib
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_isofmm import InputError
from napari_isofmm.fmm.design.formula import parse_formula
from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.fmm.design.suggestion.by_name import formula_by_name
from napari_isofmm.fmm.design.suggestion.choices import open_questions
from napari_isofmm.fmm.design.suggestion.reading import likely_subject, read_structure, suggest_formula
from napari_isofmm.fmm.design.suggestion.sentence import design_sentence, unused_columns

GROUPS = ["control", "treated"]


def crossed(repeats=1, **levels):
    rows = [row for row in itertools.product(*levels.values()) for _ in range(repeats)]
    return pd.DataFrame(rows, columns=list(levels))


def disguised(samples, seed):
    """The sheet with meaningless column names, in another order of rows and columns; and the true names."""
    rng = np.random.default_rng(seed)
    names = dict(zip(rng.permutation(list(samples)), "uvwxyz", strict=False))
    hidden = samples.iloc[rng.permutation(len(samples))].rename(columns=names).reset_index(drop=True)
    return hidden[sorted(hidden)], {new: str(old) for old, new in names.items()}


def terms(formula, samples, names=None):
    parsed, names = parse_formula(formula, samples.columns), names or {}
    parts = (parsed.fixed, [term.grouping for term in parsed.random])
    return [{frozenset(names.get(name, name) for name in term) for term in part} for part in parts]


BEFORE_AFTER = crossed(patient=list("ABCDEFGH"), time=["before", "after"]).assign(
    group=np.repeat(["placebo", "drug"], 8)
)
REPLICATES = crossed(condition=GROUPS, BioReplicate=[1, 2, 3], TechReplicate=[1, 2, 3])
DOSED = pd.DataFrame({"group": np.repeat(["control", "drug", "drug"], 4), "dose": np.repeat([0, 10, 50], 4)})
ANIMALS = crossed(2, animal=[f"k{number}" for number in range(11, 19)]).assign(group=np.repeat(GROUPS, 8))
BY_STRUCTURE = [
    (BEFORE_AFTER, "group * time + (1 | patient)"),
    (BEFORE_AFTER.assign(group=np.repeat(["A", "B"], 8)), "group * time + (1 | patient)"),
    (pd.concat([BEFORE_AFTER] * 2), "group * time + (1 | patient / time)"),
    (BEFORE_AFTER.drop(index=3), "group * time + (1 | patient)"),
    (BEFORE_AFTER.drop(columns="group"), "time + (1 | patient)"),
    (crossed(3, genotype=["WT", "KO"], treatment=["vehicle", "drug"]), "genotype * treatment"),
    (crossed(3, diet=["chow", "fat"], tissue=["liver", "heart"]), "diet * tissue"),
    (crossed(group=GROUPS, time=["0 h", "2 h", "6 h"]), "group + time"),
    (crossed(3, time=["0 h", "2 h", "6 h", "24 h"]), "time"),
    (crossed(3, dose=[0, 10, 25, 50, 100]), "dose"),
    (DOSED, "group"),
    (DOSED.assign(dose=DOSED.dose.astype(str) + " mg"), "group"),
    (crossed(3, group=GROUPS, sex=["m", "f"]), "group"),
    (crossed(3, group=GROUPS, run=["run1", "run2"]), "group"),
    (crossed(group=GROUPS, replicate=[1, 2, 3, 4]), "group"),
    (crossed(side=["tumour", "margin"], patient=["Ann", "Bo", "Cy"]), "side + (1 | patient)"),
    (ANIMALS, "group + (1 | animal)"),
    (ANIMALS.assign(weight=np.repeat([21, 22, 22, 24, 25, 26, 27, 28], 2)), "group + (1 | animal)"),
    (pd.concat([ANIMALS.assign(extract=[f"e{n}" for n in range(16)])] * 2), "group + (1 | animal)"),
]
BY_NAME = [
    (REPLICATES, "condition + (1 | condition:BioReplicate)"),
    (crossed(condition=GROUPS, x=[1, 2, 3], technical=[1, 2]), "condition + (1 | condition:x)"),
    (crossed(2, group=GROUPS, mouse=[1, 2, 3]), "group + (1 | group:mouse)"),
    (crossed(group=GROUPS, patient=[1, 2, 3], time=["pre", "post"]), "group * time + (1 | group:patient)"),
    (crossed(3, group=GROUPS, day=[0, 3, 7]), "group * factor(day)"),
    (crossed(3, group=GROUPS, day=[1, 2]), "group"),
    (crossed(3, group=GROUPS, dose=[1, 2]), "group * factor(dose)"),
    (crossed(cage=range(1, 7), mouse=[1, 2]).assign(group=np.repeat(GROUPS, 6)), "group + (1 | cage)"),
    (crossed(3, group=GROUPS).assign(**{"mouse strain": np.repeat(["B6", "FVB"], 3)}), "group"),
    (crossed(3, group=GROUPS).assign(group_order=np.repeat([2, 1], 3)), "group"),
]


@pytest.mark.parametrize(("samples", "expected"), BY_STRUCTURE + BY_NAME)
def test_the_usual_designs_get_their_models(samples, expected):
    formula = suggest_formula(samples)
    assert terms(formula, samples) == terms(expected, samples)
    assert not any("independent" in note or "one replicate" in note for note in build_design(formula, samples).notes)


@pytest.mark.parametrize(("samples", "expected"), BY_STRUCTURE)
def test_they_do_without_telling_names_and_in_any_order(samples, expected):
    for seed in range(4):
        hidden, names = disguised(samples, seed)
        assert terms(suggest_formula(hidden), hidden, names) == terms(expected, samples)


@pytest.mark.parametrize(
    "column",
    [
        {"animal": np.repeat(["m1", "m2"], 3)},
        {"Patient ID": np.repeat([17, 4], 3)},
        {"Tier": np.repeat(["mouse 1", "mouse 2"], 3)},
        {"TechRep": [1, 2, 3] * 2},
    ],
)
def test_one_sample_a_group_is_refused(column):
    with pytest.raises(InputError, match=f"no replication.*'{next(iter(column))}'"):
        suggest_formula(crossed(3, group=GROUPS).assign(**column))


@pytest.mark.parametrize(
    ("samples", "sentence"),
    [
        (BEFORE_AFTER, "16 gels from 8 patients, 4 in each group (placebo, drug), each before and after."),
        (ANIMALS[1:], "15 gels from 8 animals, 4 in each group (control, treated), with 1 to 2 gels of each."),
        (DOSED, "12 gels, each counted as an independent subject, 4 to 8 in each group (control, drug)."),
    ],
)
def test_the_design_is_said_back(samples, sentence):
    assert design_sentence(build_design(suggest_formula(samples), samples), "gel") == sentence


def test_a_dose_is_never_a_subject_and_its_use_is_asked():
    assert likely_subject(DOSED) is None
    (question,) = open_questions(read_structure(DOSED))
    assert [answer.formula for answer in question.answers.values()] == ["group", "factor(dose)"]


@st.composite
def experiments(draw):
    """A sheet of subjects with names of their own, in one or two factors, perhaps followed in time; and its model."""
    between = {"group": ["control", "drug", "other"][: draw(st.integers(2, 3))]}
    if draw(st.booleans()):
        between["strain"] = ["WT", "KO"]
    subjects = crossed(draw(st.integers(3, 4)), **between)
    subjects["subject"] = [f"q{3 * number + 20}" for number in range(len(subjects))]
    times, gels = draw(st.sampled_from([[], ["before", "after"], ["0 h", "2 h", "1 d"]])), draw(st.integers(1, 2))
    samples = subjects.merge(crossed(gels, time=times or ["once"]), how="cross")
    fixed = " * ".join([*between, "time"] if times else between)
    if times:
        return samples, f"{fixed} + (1 | subject{' / time' if gels > 1 else ''})"
    return samples, f"{fixed} + (1 | subject)" if gels > 1 else fixed


@settings(max_examples=40, deadline=None)
@given(experiments(), st.integers(0, 99))
def test_any_planned_experiment_is_recovered_from_its_disguised_sheet(experiment, seed):
    samples, expected = experiment
    hidden, names = disguised(samples, seed)
    assert terms(suggest_formula(hidden), hidden, names) == terms(expected, samples)


CELLS = [GROUPS, [1, 2, 3], [0, 5, 50], ["before", "after"], list("abcd"), ["m1", "m2", "m7"], [1.5, None], ["x"]]
NAMES = ["group", "animal", "time", "dose", "run", "rep", "tech", "treatment", "cage", "u", "v"]


@st.composite
def any_sheets(draw):
    rows, columns = draw(st.sampled_from([4, 6, 8, 12, 18])), {}
    for name in draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True)):
        values, run = draw(st.sampled_from(CELLS)), draw(st.sampled_from([1, 2, 3, 4, 6]))
        columns[name] = [values[row // run % len(values)] for row in range(rows)]
    return pd.DataFrame(columns)


@settings(max_examples=150, deadline=None)
@given(any_sheets())
def test_any_sheet_gets_a_model_that_accounts_for_every_column_or_a_reason(samples):
    try:
        design = build_design(suggest_formula(samples), samples)
    except InputError as error:
        if "replication" not in str(error) and "no usable value" not in str(error):
            with pytest.raises(InputError):
                build_design(formula_by_name(samples), samples)
        return
    structure = read_structure(samples)
    said = design.formula + unused_columns(design, structure)
    assert all(name in said for name in samples)
    assert design.suggested_contrasts() and design_sentence(design)
    for question in open_questions(structure):
        for answer in question.answers.values():
            with contextlib.suppress(InputError):
                assert design_sentence(build_design(answer.formula, samples))
