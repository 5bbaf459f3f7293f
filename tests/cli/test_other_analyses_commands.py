import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_isofmm as iso
from benchmarks.false_alarms import simulated_curves
from napari_isofmm.cli import main
from napari_isofmm.report.other_analyses import FILES
from napari_isofmm.simulate import CONTRAST, MODEL


def run(command, sheet, *flags):
    out = sheet.parent / "out"
    assert main([command, str(sheet), "--out", str(out), "--quiet", *flags]) == 0
    assert set(FILES[command]) - {"classified.csv"} <= {path.name for path in out.iterdir()}
    return out


@pytest.fixture
def gels(tmp_path, simulation):
    for name, scan in zip(simulation.study.names, simulation.study.images, strict=True):
        tifffile.imwrite(tmp_path / name, scan.astype(np.uint16))
    simulation.study.samples.to_csv(tmp_path / "samples.csv", index=False)
    return tmp_path / "samples.csv"


@pytest.fixture
def spectra(tmp_path):
    study = simulated_curves(1, changed=12)[0]
    np.savez(tmp_path / "spectra.npz", mz=np.linspace(2000, 3000, 1000), log2_intensity=study.images)
    study.samples.replace({"treated": "$x^$", "control": "=1+1"}).to_csv(tmp_path / "samples.csv", index=False)
    return tmp_path / "samples.csv"


def test_sam_and_spots_give_the_results_of_the_script(gels):
    analysis = iso.analyze(gels, align=False, fdr=0.05)
    expected = iso.sam(analysis.prepared, MODEL, CONTRAST, fdr=0.05, permutations=60, seed=3, fold_change=2)
    out = run("sam", gels, "--no-align", "--fdr", "0.05", "--permutations", "60", "--seed", "3", "--fold-change", "2")
    assert expected.labels.any()
    assert np.array_equal(tifffile.imread(out / "sam_regions.tif"), expected.labels)
    spots = pd.read_csv(run("spots", gels, "--no-align", "--fdr", "0.05") / "spot_tests.csv").sort_values("spot")
    np.testing.assert_allclose(spots["q_value"], analysis.spot_tests.table["q_value"])


def test_spectra_keep_their_axis_and_odd_group_names(spectra):
    peaks = pd.read_csv(run("peaks", spectra) / "peak_effects.csv")
    regions = pd.read_csv(run("dpls", spectra, "--permutations", "30") / "dpls_regions.csv")
    for table in (peaks[peaks["significant"]], regions):
        assert table["m/z"].between(2000, 3000).all()
        assert set(table["higher_in"]) == {"$x^$", "'=1+1"}


def test_rows_without_a_group_are_classified(spectra, capsys):
    samples = pd.read_csv(spectra)
    samples.loc[[0, 1, 22, 23], "group"] = None
    samples.to_csv(spectra, index=False)
    out = run("classify", spectra, "--folds", "3")
    assert list(pd.read_csv(out / "classified.csv")["predicted"]) == ["'=1+1", "'=1+1", "$x^$", "$x^$"]
    assert len(pd.read_csv(out / "cross_validation.csv")) == 20
    assert "AUC" in capsys.readouterr().out


def test_a_method_for_other_data_is_refused_in_words(spectra, capsys):
    assert main(["spots", str(spectra), "--out", str(spectra.parent / "out"), "--quiet"]) == 2
    assert "For spectra, test the peaks" in capsys.readouterr().err
