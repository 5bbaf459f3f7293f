"""What a command prints about an analysis: its concerns first, then the notes and the results."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from contextlib import suppress

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.changes import change_of
from napari_isofmm.analysis.state import ready
from napari_isofmm.cli.console import say
from napari_isofmm.errors import InputError
from napari_isofmm.report import concerns, wording

_WIDTH = 100
_MOST_FINDINGS = 10  # of each contrast


def say_concerns(analysis: Analysis) -> None:
    """Print each concern with its evidence, its advice and how to apply its remedies."""
    for concern in analysis.raised or ():
        say(f"CONCERN: {concerns.title(concern)}")
        say_wrapped(concern.evidence, "  ")
        say_wrapped(concern.advice, "  ")
        for remedy in concern.remedies:
            words, flags = concerns.instruction(remedy, analysis)
            say_wrapped(f"{remedy.label}: {words}", "  > ")
            if flags:
                say(f"      {flags}")  # on one line, to be copied
        say()


def say_results(analysis: Analysis) -> None:
    """Print the model, each contrast with its most convincing findings, the review, and the study's power."""
    say(f"\nModel:     {ready(analysis.model).design.formula}")
    for contrast in analysis.by_contrast():
        say(f"Contrast:  {ready(contrast.regions).comparison.text}")
        say_wrapped(wording.headline(contrast), "Result:    ")
        _say_findings(contrast)
    if review := wording.review(analysis):
        say_wrapped(review, "Review:    ")
    if analysis.protein_tests is not None:
        with suppress(InputError):  # images that do not vary have no power to speak of
            say_wrapped(wording.detectable(analysis, analysis.power()), "Power:     ")


def _say_findings(analysis: Analysis) -> None:
    count = len(ready(analysis.regions))
    if not count:
        return
    has_q_values = analysis.protein_tests is not None
    rows = [
        ["No.", wording.change_name(analysis), "95% interval", "q" if has_q_values else "Probability", "Higher in", ""]
    ]
    for finding in ready(analysis.findings).head(min(count, _MOST_FINDINGS)).to_dict("records"):
        evidence = wording.q_text(finding["q_value"]) if has_q_values else f"{finding['peak_probability']:.2f}"
        remarks = ", ".join(filter(None, (finding.get(name) for name in ("pattern", "identification", "verdict"))))
        change = change_of(finding)
        interval = change.interval.replace("–", " to ")  # for consoles that have only ASCII
        rows.append([str(finding["pick"]), wording.size_of(change), interval, evidence, finding["higher_in"], remarks])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    say()
    for row in rows:
        say("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
    say(f"  and {count - _MOST_FINDINGS:,} more\n" if count > _MOST_FINDINGS else "")


def say_notes(notes: Iterable[str]) -> None:
    """Print a list of remarks."""
    for note in notes:
        say_wrapped(note, "- ")


def say_wrapped(text: str, lead: str = "") -> None:
    """Print a paragraph that starts with `lead`, and is indented as far."""
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    wrapper.initial_indent, wrapper.subsequent_indent = lead, " " * len(lead)
    say(wrapper.fill(text))
