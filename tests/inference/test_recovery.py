"""The default method against planted truths, an outside simulator, and real data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from benchmarks.planted import CONTRASTS, MODEL, planted_study, score


@pytest.mark.parametrize("shape", [(3001,), (96, 127), (25, 31, 28)])
def test_every_kind_of_effect_is_recovered_and_holds_its_fdr(shape):
    scores = []
    for seed in range(6):
        study, truths = planted_study(seed, shape)
        model = iso.fit(study, MODEL)
        scores.append([score(model.contrast(text), truths[name]) for name, text in CONTRASTS.items()])
    slope, fdp, power, coverage = np.transpose(scores)  # each is (kinds of effect, studies)
    assert np.abs(slope.mean(axis=1) - 1).max() < 0.05 and np.abs(slope - 1).max() < 0.2
    # The rate is an expectation: one study's proportion scatters about it by 0.04, and a mean of six by 0.02.
    assert fdp.mean() <= 0.11 and fdp.mean(axis=1).max() < 0.14 and fdp.max() < 0.25
    assert power.mean(axis=1).min() > 0.5 and power.min() > 1 / 3
    assert coverage.mean(axis=1).min() > 0.92 and coverage.min() > 0.9


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MODEL + " + (1 | batch)", {}),
        (MODEL, {"residual_by": "group", "random_by": "group"}),
        (MODEL, {"transform": "cosine"}),
        (MODEL, {"transform": "pca"}),
        (MODEL, {"transform": "identity"}),
        (MODEL, {"transform": iso.Wavelet("sym5", boundary="symmetric", layout="rectangular")}),
        (MODEL, {"coefficients": 2000}),
    ],
)
def test_other_designs_and_transforms_find_the_same_effect(formula, options):
    study, truths = planted_study(0, (64, 81), features=40)
    study = replace(study, samples=study.samples.assign(batch=[f"b{n % 5}" for n in range(len(study))]))
    slope, fdp, power, _ = score(iso.fit(study, formula, **options).contrast("b - a"), truths["group"])
    assert abs(slope - 1) < 0.15
    assert fdp < 0.2
    assert power > 0.6


@pytest.mark.parametrize("method", ["calibrated", "mcmc"])
def test_gaps_widen_the_uncertainty_and_masked_pixels_are_left_out(method):
    study, truths = planted_study(1, (64, 80), features=40)
    options = {"method": method, "burn_in": 100, "draws": 200, "thin": 1}
    whole = iso.fit(study, MODEL, **options).contrast("b - a")
    images, mask = study.images.copy(), np.ones(study.shape, bool)
    images[:16, :30] = np.nan
    images[(study.samples.group == "a"), 60:] = np.nan
    mask[:, 70:] = False
    images[:, :, 70:] = 1e9
    contrast = iso.fit(replace(study, images=images, mask=mask), MODEL, **options).contrast("b - a")
    assert np.isfinite(contrast.mean[:60, :70]).all()
    assert np.isnan(contrast.mean[60:]).all() and np.isnan(contrast.mean[:, 70:]).all()
    assert not contrast.probability()[:, 70:].any()
    assert np.median(contrast.sd[:25, :65] / whole.sd[:25, :65]) > np.sqrt(24 / 16)
    assert 0.7 < np.std((contrast.mean - truths["group"])[:25, :65] / contrast.sd[:25, :65]) < 1.2
    assert 0.9 < np.median(contrast.sd[35:55, :65] / whole.sd[35:55, :65]) < np.sqrt(24 / 16)
    assert score(contrast, truths["group"])[0] == pytest.approx(1, abs=0.2)


def test_fine_texture_shared_by_all_images_does_not_pass_for_precision():
    rng = np.random.default_rng(0)
    images = rng.normal(0, 5, (80, 80)) + rng.normal(size=(12, 80, 80))
    contrast = iso.fit(iso.Study(images, pd.DataFrame({"group": list("ab") * 6})), "group").contrast("a - b")
    assert 0.93 < score(contrast, np.zeros((80, 80)))[3] < 0.97
    assert len(contrast.regions(delta=0.5)) == 0


def test_short_curves_without_a_difference_rarely_flag_anything():
    studies = [planted_study(seed, (60,), subjects=12, features=8, effect=0)[0] for seed in range(30)]
    assert sum(len(iso.fit(study, MODEL).contrast("b - a").regions(delta=0.1)) > 0 for study in studies) <= 3


def test_calibration_on_the_outside_simulator(studies):
    scores, flagged_nulls = [], 0
    for seed in (31, 32, 33):
        for name in ("paper", "null-small"):
            simulated = studies.make(name, seed)
            model = iso.fit(iso.Study(simulated.log_images(), simulated.samples), "group + (1 | animal)")
            flagged = model.contrast("control - long").regions().labels > 0
            if name == "paper":
                scores.append(studies.score(flagged, simulated.true_contrast(pairs=12)))
            else:
                flagged_nulls += flagged.any()
    table = pd.DataFrame(scores)
    assert table.fdp.mean() <= 0.15 and table.fdp.max() < 0.25, table  # the benchmark holds twenty studies to 0.11
    assert table.power.mean() >= 0.75 and table.power.min() > 0.65, table
    assert flagged_nulls <= 1


@pytest.fixture(scope="module")
def pancreas(shared):
    spectra = np.load(shared / "data/pancreatic_spectra/spectra.npz")
    samples = pd.read_csv(shared / "data/pancreatic_spectra/design.csv")
    return iso.Study(spectra["log2_intensity"], samples, coordinates={"m/z": spectra["mz"]})


def test_the_pancreatic_cancer_peaks_are_found(pancreas):
    table = iso.fit(pancreas, "group").contrast("cancer - normal").regions(fold_change=1.25).table
    for low, high in [(5720, 5770), (5810, 5850)]:
        found = table[(table["m/z_from"] <= low) & (table["m/z_to"] >= high)]
        assert found.higher_in.tolist() == ["cancer"]


def test_random_halves_of_the_normal_spectra_flag_something_at_most_once_in_ten(pancreas):
    normal = pancreas.select(pancreas.samples.group == "normal")
    flagged = 0
    for seed in range(10):
        halves = pd.DataFrame({"half": np.random.default_rng(seed).permutation(np.resize(["a", "b"], len(normal)))})
        flagged += len(iso.fit(iso.Study(normal.images, halves), "half").contrast("a - b").regions(1.25)) > 0
    assert flagged <= 1


def test_pancreatic_spectra_are_classified(pancreas):
    assert iso.cross_validate(pancreas, "group", "group").accuracy >= 0.70


def test_the_pixelwise_method_gives_lme4_s_estimates(shared):
    reference = pd.read_csv(shared / "reference/lme4_dti.csv").query("model == 'one'")
    profiles = np.load(shared / "data/dti_profiles/profiles.npz")["cca"]
    study = iso.Study(profiles, pd.read_csv(shared / "data/dti_profiles/design.csv"))
    model = iso.fit(study.select(np.isfinite(profiles).all(axis=1)), "case + sex + (1 | ID)", method="reml")
    contrast = model.contrast("case")
    np.testing.assert_allclose(contrast.mean[reference.position], reference.case, rtol=1e-3)
    np.testing.assert_allclose(contrast.sd[reference.position], reference.case_se, rtol=1e-3)
    np.testing.assert_allclose(model.variance_images()["ID"][reference.position], reference.var_ID, rtol=1e-3)
