"""Fit the model with the batches that can safely join it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.survey import find_batches
from napari_isofmm.analysis.concerns.sheet.terms import MOST_BATCHES, extended, obstacle
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.inference.model import Model


def fit_with_batches(settings: Settings, asked: Design, amounts: Amounts | None, fit: Callable[[str], Model]) -> Model:
    """Call `fit` with the formula of `asked`, to which batches are added if the settings allow, with a note."""
    design, added = _with_batches(settings, asked, amounts)
    if added:
        with suppress(InputError):  # a term that nobody asked for must never be why a study is refused
            model = fit(design.formula)
            note = (
                f"The samples differ by {listing(added)}, so the model '{asked.formula}' became '{design.formula}'. "
                "To fit it as it was, untick Model > Allow for batches, or give allow_for_batches=False (--no-batches)."
            )
            marked = replace(model.design, unasked=_places(added, model.design))
            return replace(model, design=marked, notes=(*model.notes, note))
    return fit(asked.formula)


def _places(added: dict[str, set[str]], design: Design) -> dict[str, tuple[int, ...]]:
    return {column: tuple(sorted(map(design.names.index, effects))) for column, effects in added.items()}


def _with_batches(settings: Settings, asked: Design, amounts: Amounts | None) -> tuple[Design, dict[str, set[str]]]:
    """Return the wider design, and the names of the effects of each column that joined it."""
    if amounts is None or not settings.allow_for_batches:
        return asked, {}
    design = asked
    added: dict[str, set[str]] = {}
    for batch in find_batches(amounts, asked)[0]:
        if len(added) < MOST_BATCHES and obstacle(design, batch.term, settings) is None:
            wider = extended(design, batch.term.text, settings)
            design, added[batch.term.column] = wider, set(wider.names) - set(design.names)
    return design, added
