"""Concerns lead the Results step, and a click applies a remedy."""

from dataclasses import replace

import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

import napari_isofmm as iso
from napari_isofmm.analysis.concerns.concern import Concern, Remedy
from napari_isofmm.plugin.layers.captions import current_gel
from tests.plugin.user import open_step, press, settle, states, visible
from tests.troubled import MARKUP, with_concerns


@pytest.fixture
def show(open_panel, viewer):
    def opened(analysis):
        panel = open_panel(iso.show(analysis, viewer))
        settle(panel, plots=False)
        return panel

    return opened


def test_a_sound_study_shows_no_cards(show, analysis):
    page = show(replace(analysis, raised=())).results
    assert not page.concerns.isVisible() and "provisional" not in page.summary.text()


def test_concerns_come_first_and_stay_text(show, analysis):
    page = show(with_concerns(analysis)).results
    first, second = page.concerns.cards
    assert page.concerns.y() == 0 and first.y() < second.y()
    assert second.evidence.isVisible() and second.evidence.text() == f"{MARKUP} has few spots."
    assert second.advice.isVisible() and second.advice.text() == "Leave it out."
    assert {label.textFormat() for label in second.findChildren(QLabel)} == {Qt.TextFormat.PlainText}
    assert second.remedy_buttons[0].text() == "Leave out <b>x</b> && y"
    assert "<b>" not in second.remedy_buttons[0].toolTip()
    assert "provisional" in page.summary.text()


def test_no_regions_is_no_result_while_a_concern_stands(show, analysis):
    panel = show(with_concerns(analysis.update(fold_change=50)))
    said = " ".join(label.text() for label in panel.results.findChildren(QLabel))
    assert "Inconclusive" in said and "does not show that the groups are alike" in said
    assert "No region" not in said and "a result too" not in said


def test_a_remedy_runs_what_is_stale_and_shows_on_the_other_pages(show, small):
    panel = show(with_concerns(small))
    press(panel, panel.results.concerns.cards[1].remedy_buttons[0])
    now = panel.session.analysis
    assert now.aligned is small.aligned and "gel03.tif" not in now.study.names
    assert states(panel)["Results"] == "done" and panel.page is panel.results
    assert not any(MARKUP in card.evidence.text() for card in panel.results.concerns.cards)
    assert open_step(panel, "Load").sheet.left_out() == ["gel03.tif"]


def test_a_remedy_can_edit_the_sheet_and_the_model(show, small):
    panel = show(with_concerns(small))
    press(panel, panel.results.concerns.cards[0].remedy_buttons[0])
    assert panel.session.analysis.model.design.samples["group"].iloc[0] == "treated"
    assert open_step(panel, "Load").sheet.samples()["group"].iloc[0] == "treated"
    assert open_step(panel, "Model").builder.formula.value == "group"


def test_a_refused_remedy_says_why_and_keeps_the_results(show, analysis):
    panel = show(replace(analysis, raised=(Concern("other", "Odd.", "Look.", (), (Remedy("Try", {"fdr": 7}),)),)))
    (card,) = panel.results.concerns.cards
    assert not card.show_button.isVisible()
    press(panel, card.remedy_buttons[0])
    assert "between 0 and 1" in panel.bar.message.text() and panel.session.analysis.regions is analysis.regions


def test_show_steps_through_the_gels_of_a_concern(show, viewer, analysis):
    panel, seen = show(with_concerns(analysis)), []
    for _ in range(3):
        press(panel, panel.results.concerns.cards[0].show_button)
        seen.append(current_gel(viewer))
    assert seen == [0, 19, 0] and "Gels" in visible(viewer)


def test_batches_can_be_switched_off(finished):
    open_step(finished, "Model").batches.native.click()
    assert finished.driver.settings.allow_for_batches is False and states(finished)["Model"] == "stale"
