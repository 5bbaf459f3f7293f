"""Numbers and names on the gel never cover each other, at any zoom."""

import numpy as np
from scipy.spatial.distance import pdist

import napari_isofmm as iso
from napari_isofmm.plugin.layers import pointing
from napari_isofmm.plugin.layers.placing import place_labels
from tests.plugin.user import open_step, press, settle


def test_no_two_labels_overlap_and_the_first_comes_first():
    random, disc = np.random.default_rng(0), 18
    places, widths = random.uniform(0, 300, (200, 2)), random.choice([0, 40, 150], 200)
    placed = place_labels(places, random.uniform(2, 8, 200), disc, widths, area=np.inf)
    assert placed.has_number[0] and not placed.has_number.all() and placed.has_name.any()
    assert not (placed.has_name & ~placed.has_number).any()
    np.testing.assert_array_equal(placed.centres[:, 1], places[:, 1])
    starts = (placed.centres - disc / 2)[placed.has_number]
    ends = starts + disc + np.outer((widths * placed.has_name)[placed.has_number], (0, 1))
    overlaps = ((starts[:, None] < ends) & (ends[:, None] > starts)).all(axis=2)
    np.testing.assert_array_equal(overlaps, np.eye(len(starts), dtype=bool))


def test_hundreds_of_numbers_leave_the_gel_in_sight():
    places = np.random.default_rng(0).uniform(0, 500, (600, 2))
    shown = np.flatnonzero(place_labels(places, np.full(600, 4), 25, np.zeros(600), area=500**2).has_number)
    assert len(shown) == 40 and shown.max() < 60


def test_labels_that_have_no_room_appear_in_a_closer_view(open_panel, viewer, analysis):
    panel = open_panel(iso.show(analysis.review(1, identification="Actin"), viewer))
    for step, name in (("Results", "Region numbers"), ("Export", "Cut numbers")):
        open_step(panel, step)
        for zoom, is_complete in ((0.2, False), (200, True)):
            viewer.scene.camera.zoom = zoom
            settle(panel, plots=False)
            numbers = viewer.layers[name]
            assert numbers.shown.all() == is_complete != ("Zoom in" in viewer.canvas.overlays.text.text)
            drawn = (numbers.text.values != "", numbers.face_color[:, 3] > 0, numbers.border_color[:, 3] > 0)
            np.testing.assert_array_equal(drawn, [numbers.shown] * 3)
            assert (pdist(numbers.data[numbers.shown] * numbers.scale * zoom) >= 18).all()
    assert viewer.layers.selection.active.name == "Cuts"
    assert {layer.blending for layer in viewer.layers} == {"translucent_no_depth"}  # or one may hide the next


def test_a_click_on_a_number_selects_its_finding(small_finished, viewer):
    for step, name in (("Results", "Region numbers"), ("Export", "Cut numbers")):
        page = open_step(small_finished, step)
        numbers = viewer.layers[name]
        above_the_middle = numbers.data_to_world(numbers.data[1]) - np.array([6 / viewer.scene.camera.zoom, 0])
        pointing._mouse_of(viewer).clicked.emit(above_the_middle)
        assert (page if step == "Results" else page.picks).table.chosen == 1


def test_regions_are_filled_only_while_they_stand_alone(small_finished, viewer):
    for view, is_outlined in (("All four", False), ("Regions", True)):
        press(small_finished, small_finished.results.view.buttons[view])
        assert bool(viewer.layers["Regions"].contour) == is_outlined
