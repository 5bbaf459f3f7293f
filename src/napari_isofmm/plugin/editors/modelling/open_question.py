"""Ask what the sample sheet leaves open, such as whether 'replicate 1' is the same animal in every group."""

from __future__ import annotations

from dataclasses import replace

from napari_isofmm.analysis import plan
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.suggestion.choices import open_questions
from napari_isofmm.plugin.dock.controls import Form, drop_down, note, offer
from napari_isofmm.plugin.dock.driver import Driver

_TOOLTIP = "The sheet can be read in more than one way. Your answer writes the formula."


class QuestionAsker:
    """Adds a question and its answers to a form. They show while the model is the suggested one, or an answer."""

    def __init__(self, driver: Driver, form: Form) -> None:
        self._driver, self._form = driver, form
        self._design: object = None
        self._choices: list[tuple[str, str]] = []
        self.question = form.add("", note("", "title"), _TOOLTIP)
        self.answer = form.add("", drop_down(), _TOOLTIP)
        self.answer.changed.connect(lambda model: driver.change(model=model or None))

    def refresh(self) -> None:
        """Show the weightiest open question of the present sheet."""
        if self._driver.design() is not self._design:
            self._design = self._driver.design()
            text, self._choices = self._first_question()
            self.question.setText(text)
        model = self._driver.settings.model or ""
        offer(self.answer, self._choices, model)
        for control in (self.question, self.answer):
            self._form.reveal(control, model in [each for _, each in self._choices])

    def _first_question(self) -> tuple[str, list[tuple[str, str]]]:
        """Return its text, and a label and a model for each answer. The first leaves the model to be suggested."""
        analysis = self._driver.analysis
        unanswered = replace(analysis, settings=analysis.settings.update(model=None))
        try:
            structure = plan.sheet_structure(unanswered)
        except InputError:
            structure = None
        if structure is None:
            return "", []
        for question in open_questions(structure):
            models = plan.answer_models(unanswered, question)
            if len(models) > 1:
                can_be_seen = question.column in structure.doubtful and question.column not in structure.fixed
                default = "Not sure: judge from the images" if can_be_seen else "Not sure: use the formula below"
                return question.text, [(default, ""), *models.items()]
        return "", []
