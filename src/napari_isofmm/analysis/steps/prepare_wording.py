"""The sentences that say how the images were cleaned and put on their scale."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.settings import PUBLISHED, THOROUGH
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.gels.cleaning.record import Flaw, Runs, flawed_on_any_gel

_CLEANING = (
    "Each gel was cleaned by comparison with the others: specks were filled in from their surroundings, its own "
    "streaks were subtracted, and blots, unfocused parts and whatever was not gel were left out. Differences in "
    "focus, fading and the stain's response were evened out from many spots at once, without regard to the groups. "
    "Spots were moved to their usual places, and clipped ones estimated from their flanks. What a gel had besides its "
    "spots was limited to the range that the other gels bore out."
)
_TREATMENTS = {
    Flaw.NOT_GEL: "whatever was not gel was left out",
    Flaw.SPECK: "specks were filled in from their surroundings",
    Flaw.STREAK: "streaks were subtracted",
    Flaw.BLEMISH: "blots that the other gels lacked were left out",
    Flaw.UNFOCUSED: "unfocused parts were left out",
}


def cleaning_sentences(analysis: AnalysisState) -> Iterator[str]:
    """Say what was taken out of the gels, by the program and by the user."""
    settings = analysis.settings
    if settings.preparation == THOROUGH and analysis.flaws is not None:
        yield _partial_cleaning(analysis) if analysis.evening is None else _CLEANING
        if restored := _edited_gels(settings.restored, analysis):
            yield f"On {restored}, areas chosen by the user were not treated as dirt."
    else:
        yield "The gels were not cleaned or evened out."
    if painted := _edited_gels(settings.painted, analysis):
        yield f"On {painted}, areas marked by the user were left out."


def scale_sentences(analysis: AnalysisState) -> Iterator[str]:
    """Say how background, normalisation and scale were dealt with."""
    done, is_gel = ready(analysis.prepared).preprocessing, plan.raw_kind(analysis) == "gel"
    if "normalisation" not in done:
        return
    floor = "background" if "background" in done else "baseline"
    stages = []
    if done[floor] != "none":
        stages.append(f"{floor} subtraction ({done[floor]})")
    if done["normalisation"] != "none":
        stages.append(f"normalisation ({done['normalisation']})")
    if done["scale"] == "log2":
        stages.append(f"a log2 transform with an offset of {done['offset']:.3g}")
    if done["scale"] == "cube root":
        stages.append("a cube root transform")
    source = ""
    if is_gel and analysis.settings.preparation == PUBLISHED:
        source = ", as in Morris et al. 2011"
    elif "regression" in done["normalisation"] or done[floor] in ("rolling ball", "asymmetric least squares"):
        source = " (see Daszykowski et al. 2009)"
    if stages:
        opening = "This was followed by" if is_gel else "Preparation consisted of"
        yield f"{opening} {', then '.join(stages)}{source}."


def _partial_cleaning(analysis: AnalysisState) -> str:
    """Name only what was done to DIGE gels, or to a study with too few gels or spots for all the stages."""
    mask = ready(analysis.study).mask
    done = []
    for flaw, words in _TREATMENTS.items():
        flawed = flawed_on_any_gel(ready(analysis.flaws), flaw)
        if (flawed if mask is None else flawed & mask).any():
            done.append(words)
    if not done:
        return "Cleaning changed nothing, and the gels were not evened out."
    return f"In cleaning, {'; '.join(done)}. The gels were not evened out."


def _edited_gels(edits: Mapping[str, Runs], analysis: AnalysisState) -> str:
    """Count the analysed gels that have edits, as "1 gel" or "3 gels"; nothing for none."""
    kept = set(plan.kept_images(analysis).tolist())
    count = len(kept & {ready(analysis.loaded).index_of(name) for name, runs in edits.items() if runs})
    return {0: "", 1: "1 gel"}.get(count, f"{count} gels")
