"""The Model step says the design back, asks what the sheet leaves open, and lists the usual contrasts."""

import napari_isofmm as iso
from tests.analysis.planted_gels import analyze, noise, shifts
from tests.analysis.test_design_inference import BEFORE_AFTER, THREE_BY_THREE, joined
from tests.plugin.user import open_step, pick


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
