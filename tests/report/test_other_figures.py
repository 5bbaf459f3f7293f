import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import napari_isofmm as iso
from benchmarks.false_alarms import simulated_curves
from napari_isofmm.report.figures import other_figures, spectrum_figures


def drawn(draw, *results, **options):
    figure = Figure(layout="constrained")
    draw(figure, *results, **options)
    FigureCanvasAgg(figure).draw()
    return figure.axes


@pytest.mark.parametrize("changed", [0, 8])
def test_the_curves_shade_each_flagged_range_and_sam_colours_what_it_flags(changed):
    curves, mz = simulated_curves(1, changed=changed)[0], np.linspace(2000, 3000, 1000)
    samples = curves.samples.replace({"treated": "$x^$", "control": "_wt"})
    study = iso.Study(curves.images, samples, kind="spectrum", coordinates={"m/z": mz})
    analysis = iso.analyze(study, log2=True)
    table = analysis.regions.table
    means, _, _ = drawn(spectrum_figures.spectrum, analysis.model, analysis.contrast, analysis.regions, joint=True)
    shaded = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in means.collections[0].get_paths()]
    assert bool(shaded) == bool(changed)
    np.testing.assert_allclose(np.reshape(shaded, (-1, 2)), table[["m/z_from", "m/z_to"]].to_numpy(float))
    assert len(means.get_legend().get_texts()) == 2

    sam = iso.sam(study, analysis.model.design, analysis.contrast.comparison, permutations=100)
    _, low, high = drawn(other_figures.sam_quantiles, sam)[0].collections
    assert bool(len(low.get_offsets()) + len(high.get_offsets())) == bool(changed)
    np.testing.assert_allclose(drawn(other_figures.sam_thresholds, sam)[1].lines[0].get_ydata(), sam.curve["fdr"])


def test_curves_are_coloured_by_a_categorical_group_with_gaps():
    samples = pd.DataFrame({"group": pd.Categorical(["a", "b", None, "a"])})
    (axes,) = drawn(spectrum_figures.curves, iso.Study(np.arange(40.0).reshape(4, 10), samples))
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["a", "b", "?"]
    assert axes.lines[0].get_color() == axes.lines[3].get_color() != axes.lines[1].get_color()
