"""The Model step says the design back, asks what the sheet leaves open, and lists the usual contrasts."""

import dataclasses

from qtpy.QtWidgets import QDoubleSpinBox

import napari_isofmm as iso
from napari_isofmm.analysis.setting_kinds import Control
from napari_isofmm.analysis.settings import DECLARATIONS
from tests.analysis.planted_gels import analyze, noise, sheet, shifts
from tests.analysis.test_design_inference import BEFORE_AFTER, THREE_BY_THREE, joined
from tests.plugin.user import open_step, pick, settle, type_line


def test_an_open_question_is_asked_and_its_answer_writes_the_formula(open_panel, viewer):
    samples = THREE_BY_THREE.drop(columns="v")
    analysis = analyze(0.6 * noise(18) + shifts(joined(samples, ["group", "u"])), samples)
    panel = open_panel(iso.show(analysis, viewer))
    page = open_step(panel, "Model")
    assert page.asker.question.text() == "What does 'u' stand for?"
    assert page.builder.formula.value == "group + (1 | group:u)"
    assert "18 gels from 6 subjects" in page.summary.text()
    pick(panel, page.asker.answer, "Subjects, the same ones in every group")
    assert panel.driver.settings.model == page.builder.formula.value == "group + (1 | u / group)"
    assert "18 gels from 3 subjects" in page.summary.text()
    pick(panel, page.asker.answer, "Not sure: judge from the images")
    assert panel.driver.settings.model is None


def test_a_study_of_before_and_after_starts_with_its_interaction(open_panel, viewer):
    panel = open_panel(iso.show(analyze(noise(16) + shifts(BEFORE_AFTER.patient), BEFORE_AFTER), viewer))
    page = open_step(panel, "Model")
    assert page.asker.answer.native.isHidden()
    assert page.contrast.choice.current_choice == "Interaction: group:time"
    assert "from before to after in drug" in page.contrast.meaning.text()
    assert "8 patients" in page.summary.text()


def test_several_levels_can_be_asked_about_together(open_panel, viewer):
    times = ["0 h", "2 h", "1 d"] * 3
    panel = open_panel(iso.show(analyze(noise(9), sheet(time=times)), viewer))
    picker = open_step(panel, "Model").contrast
    assert picker.choice.current_choice == "1 d vs 0 h"
    for label, answered in (
        ("Does any time differ?", ["any time"]),
        ("Each time vs 0 h", ["2 h - 0 h", "1 d - 0 h"]),
        ("All 3 pairs", ["2 h - 0 h", "1 d - 0 h", "1 d - 2 h"]),
    ):
        pick(panel, picker.choice, label)
        settle(panel)
        assert (picker.choice.current_choice, list(panel.driver.analysis.comparisons)) == (label, answered)
    pick(panel, picker.choice, "Other…")
    type_line(panel, picker.typed, "any time; 1 d - 2 h")
    assert panel.driver.settings.contrast == ("any time", "1 d - 2 h")
    assert picker.choice.current_choice == "any time; 1 d - 2 h"


def test_a_setting_that_declares_a_control_gets_one_on_the_page_of_its_step(monkeypatch, request):
    declared = dataclasses.replace(DECLARATIONS["cost_ratio"], control=Control("Cost ratio", "A tooltip."))
    monkeypatch.setitem(DECLARATIONS, "cost_ratio", declared)
    panel = request.getfixturevalue("panel")
    panel.results.findChild(QDoubleSpinBox, "cost_ratio").setValue(3)
    assert panel.driver.settings.cost_ratio == 3
