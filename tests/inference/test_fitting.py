from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from napari_isofmm import stacks

MODEL, CONTRAST = "group + (1 | animal)", "treated - control"


@pytest.fixture(scope="module")
def study(simulation):
    return iso.preprocess(simulation.study)


@pytest.fixture(scope="module")
def expected(study):
    return iso.fit(study, MODEL).contrast(CONTRAST)


def assert_same(contrast, expected, scale=1.0):
    np.testing.assert_allclose(contrast.mean / scale, expected.mean, atol=1e-4)
    np.testing.assert_allclose(contrast.sd / scale, expected.sd, rtol=1e-3)
    np.testing.assert_allclose(contrast.probability(delta=0.585 * scale), expected.probability(delta=0.585), atol=1e-3)
    np.testing.assert_array_equal(contrast.regions(delta=0.585 * scale).labels, expected.regions(delta=0.585).labels)


def test_the_order_of_gels_does_not_matter(study, expected):
    shuffled = study.select(np.random.default_rng(0).permutation(len(study)))
    assert_same(iso.fit(shuffled, MODEL).contrast(CONTRAST), expected)


def test_the_names_and_coding_of_levels_do_not_matter(study, expected):
    treated = study.samples.group == "treated"
    samples = pd.DataFrame(
        {"arm": np.where(treated, "a", "z"), "dose": 1e-4 * treated, "rat": study.samples.animal.str[::-1]}
    )
    assert_same(iso.fit(replace(study, samples=samples), "arm + (1 | rat)").contrast("a - z"), expected)
    assert_same(iso.fit(replace(study, samples=samples), "dose + (1 | rat)").contrast("dose"), expected, 1e4)


@pytest.mark.parametrize("threads", [1, 5])
def test_the_number_of_threads_does_not_matter(study, expected, threads):
    with iso.compute(threads=threads):
        np.testing.assert_allclose(
            iso.fit(study, MODEL).contrast(CONTRAST).probability(), expected.probability(), atol=1e-9
        )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_do_not_matter(study, expected, scale):
    assert_same(iso.fit(replace(study, images=study.images * scale), MODEL).contrast(CONTRAST), expected, scale)


def test_a_stack_on_disk_gives_the_same_result(study, monkeypatch):
    images = study.images.copy()
    images[3, :20] = images[:, -3:] = np.nan
    expected = iso.fit(replace(study, images=images), MODEL).contrast(CONTRAST)
    monkeypatch.setattr(stacks, "LARGEST_IN_MEMORY", 0)
    on_disk = replace(study, images=images).select(np.arange(len(study)))
    assert isinstance(on_disk.images, stacks.DiskStack)
    assert_same(iso.fit(on_disk, MODEL).contrast(CONTRAST), expected)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_constant_and_saturated_pixels_are_ordinary(study):
    images = np.minimum(study.images, np.quantile(study.images, 0.99))
    images[:, :30, :40] = 2.0
    contrast = iso.fit(replace(study, images=images), MODEL).contrast(CONTRAST)
    assert np.isfinite(contrast.sd).all() and np.isfinite(contrast.probability()).all()
    np.testing.assert_allclose(contrast.mean[:30, :40], 0, atol=1e-9)
    assert not contrast.probability()[:30, :40].any()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(1,), (5,), (3, 2), (40, 40)])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_images_without_noise_are_ordinary(study, shape, value):
    images = np.full((len(study), *shape), value)
    assert len(iso.fit(iso.Study(images, study.samples), MODEL).contrast(CONTRAST).regions()) == 0
    images[study.samples.group == "treated"] += 2
    assert iso.fit(iso.Study(images, study.samples), MODEL).contrast(CONTRAST).regions().labels.all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_either_variance_may_be_zero(study):
    noise = np.random.default_rng(0).normal(size=(len(study) // 2, 50, 50))
    for second_gel, zero in [(-noise, "animal"), (noise, "residual")]:
        model = iso.fit(iso.Study(np.stack([noise, second_gel], 1).reshape(-1, 50, 50), study.samples), MODEL)
        assert model.variance_images()[zero].max() < 1e-5
        assert len(model.contrast(CONTRAST).regions()) == 0


def test_unusable_images_are_explained(study):
    images = study.images.copy()
    images[4, 2, 2] = -np.inf
    with pytest.raises(iso.InputError, match=r"gel05\.tif.*infinite"):
        iso.fit(replace(study, images=images), MODEL)
    with pytest.raises(iso.InputError, match="No pixel can be analysed"):
        iso.fit(replace(study, mask=np.zeros(study.shape, bool)), MODEL)


def test_a_fit_can_be_cancelled(study):
    progress = iso.Progress(lambda label, done, total: label == "Fitting the model" and progress.cancel())
    with pytest.raises(iso.Cancelled):
        iso.fit(study, MODEL, progress=progress)


def test_subject_numbers_that_restart_are_caught_and_can_be_nested(study, expected):
    restarted = replace(study, samples=study.samples.assign(animal=np.arange(len(study)) // 2 % 5 + 1))
    with pytest.raises(iso.InputError, match=r"gel01\.tif.*gel11\.tif.*\(1 \| group:animal\)"):
        iso.fit(restarted, MODEL)
    with pytest.raises(iso.InputError, match="look unrelated"):
        iso.fit(replace(restarted, samples=restarted.samples.rename(columns={"group": "diet"})), "diet + (1 | animal)")
    assert_same(iso.fit(restarted, "group + (1 | group:animal)").contrast(CONTRAST), expected)


def test_truly_paired_subjects_are_accepted_with_a_note(study):
    paired = pd.DataFrame({"group": ["left", "right"] * 10, "animal": np.arange(20) // 2 + 1})
    assert "taken as the same one" in iso.fit(replace(study, samples=paired), MODEL).notes[0]


def test_repeats_within_a_pair_are_pointed_out(study):
    paired = pd.DataFrame({"time": ["early", "late"] * 20, "animal": np.tile(np.arange(20) // 2, 2)})
    images = np.concatenate([study.images, study.images + np.random.default_rng(0).normal(0, 0.1, study.images.shape)])
    assert "add '+ (1 | time:animal)'" in iso.fit(iso.Study(images, paired), "time + (1 | animal)").notes[1]


def test_a_panel_of_a_large_study_measures_the_planted_correlation_in_any_order():
    rng, animals = np.random.default_rng(0), np.repeat(np.arange(650), 2)
    features = rng.normal(size=(650, 20))[animals] + rng.normal(size=(1300, 20))
    images = np.repeat(features, 8, axis=1)  # eight pixels carry each independent value
    samples = pd.DataFrame({"group": np.where(animals % 2, "treated", "control"), "animal": animals})
    study = iso.Study(images, samples)
    first, second = (
        iso.fit(each, MODEL, transform="identity").posterior.bands.pixels_per_feature
        for each in (study, study.select(rng.permutation(1300)))
    )
    assert first == pytest.approx([8], rel=0.1)
    assert second == pytest.approx(first)
