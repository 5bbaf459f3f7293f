"""A whole analysis, and the ways to get one: from scans, or from a saved file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.analysis.pipeline import advance, revise
from napari_isofmm.analysis.power import power_table
from napari_isofmm.analysis.review import edits
from napari_isofmm.analysis.review.identifications import read_identifications
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import AnalysisState
from napari_isofmm.analysis.storage.checkpoints import Checkpoints
from napari_isofmm.analysis.storage.saved import read_analysis, save_analysis
from napari_isofmm.analysis.warm_up import warm_up
from napari_isofmm.errors import InputError, listing
from napari_isofmm.io.loading import find_sheet
from napari_isofmm.io.sheets.sample_sheet import write_template
from napari_isofmm.progress import Progress
from napari_isofmm.proteins.power import CHANGED_SHARE
from napari_isofmm.study import Study

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Study


@dataclass(frozen=True, eq=False)
class Analysis(AnalysisState):
    """The settings and results of every step. A result is None until its step has run, or where it does not apply.

    Attributes
    ----------
    settings, source
        What was asked for, and the sheet or folder that was loaded; None for a study given as arrays.
    done
        The names of the steps that have run.
    loaded, aligned
        Every image as read, and in the reference gel's frame.
    quality
        A row for each loaded gel.
    study, prepared
        The images that are analysed, aligned, cropped and cleaned: on their own scale, and as they are fitted.
    detected, spots
        Pinnacle's spots, before and after any edits.
    asked, amounts
        The formula before any batch joined it, and the table of spots in which the samples are compared as wholes.
    model, contrast, regions
        The fit, the comparison, and where it is flagged. Of several contrasts, these are the first.
    comparisons
        The `Regions` of every contrast, by its text; `by_contrast` gives all the results of each.
    proteins, protein_tests
        Of gels: every protein's amount on each fitted gel, and its change in the contrast, listed or not.
    findings
        The regions under their `pick` numbers, and the places that the user added or annotated, each with its
        `status`, `verdict`, `identification` and `comment`. `region` is 0 where nothing is flagged.
    issued
        The numbers and wells of the pick list that was exported with this analysis. No change gives them anew.
    spot_tests, peaks
        The tests of a gel's spots, or of a spectrum's peaks.
    flaws
        For each gel of `study`, the `Flaw` that cleaning found at each pixel, or 0. None if nothing was cleaned.
    evening
        A row for each gel of `study`: how its focus, brightness, response and fading differed from the others'.
    withheld
        The regions that a bias of focus or exposure can explain, each with its `reason`. They are not in `regions`.
    raised
        The `concerns`, with their remedies.
    noted
        The `notes`, each with the step that made it.
    saturated, tested
        True where any scan is clipped; and the spot tests before the limits are applied.
    further
        The results of the contrasts after the first.

    Examples
    --------
    >>> import numpy as np, napari_isofmm as iso
    >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
    >>> curves[4:, 16:32] += 2
    >>> study = iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4})
    >>> analysis = iso.analyze(study, log2=True)
    >>> len(analysis.concerns), list(analysis.comparisons)
    (0, ['treated - control'])
    """

    def __repr__(self) -> str:
        if self.regions is None:
            return f"Analysis(steps done: {', '.join(self.done) or 'none'})"
        doubt = (
            f", provisional: see the concerns about {listing(self.concerns['kind'].unique())}" if self.raised else ""
        )
        return f"Analysis({self.study!r}; {self.regions.comparison.text}: {len(self.regions.table)} regions{doubt})"

    def update(self, *, progress: Progress | None = None, **changes: Any) -> Analysis:
        """Return the finished analysis under changed `Settings`, running only the steps that they affect.

        Returns
        -------
        Analysis
            A new one. This one is unchanged, and shares the results that still hold.

        Raises
        ------
        InputError
            If a name is not a setting, or its value cannot be used with this study.

        Examples
        --------
        >>> import numpy as np, napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
        >>> curves[4:, 16:32] += 2
        >>> study = iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4})
        >>> analysis = iso.analyze(study, log2=True)
        >>> stricter = analysis.update(fold_change=8)
        >>> len(analysis.regions), len(stricter.regions), stricter.model is analysis.model
        (1, 0, True)
        """
        settings = self.settings.update(**changes)
        if settings.landmarks and settings.reference is None and self.aligned and self.aligned.alignment:
            settings = settings.update(reference=self.aligned.alignment.reference)  # where they were placed
        return advance(revise(self, settings), progress=progress)

    def review(
        self,
        picks: int | Iterable[int],
        verdict: str | None = None,
        *,
        comment: str | None = None,
        identification: str | None = None,
        cut_at: ArrayLike | None = None,
    ) -> Analysis:
        """Return the analysis with a verdict or other annotations on some findings.

        Every finding's number is fixed from now on, to its place on the reference gel's scan. Numbers and
        annotations so outlast other limits, models, contrasts, crops and alignments.

        Parameters
        ----------
        picks
            One or several numbers from the `pick` column of `findings`.
        verdict
            ``"accepted"``, ``"rejected"``, or ``""`` for neither. What is rejected is not cut.
        comment, identification
            Any text. An empty one clears what was there.
        cut_at
            The row and column at which to cut, on the scan of the gel that will be cut.

        Returns
        -------
        Analysis
            A copy, in which whatever was not given stays as it was.

        Raises
        ------
        InputError
            If there is no such pick or verdict.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.1, (8, 64))
        >>> curves[4:, 20:30] += 2
        >>> analysis = iso.analyze(iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4}), delta=1)
        >>> analysis.review(1, "accepted").update(fdr=0.05).findings["verdict"].tolist()
        ['accepted']
        """
        numbers = list(picks) if isinstance(picks, Iterable) and not isinstance(picks, str) else [picks]
        given = {"verdict": verdict, "comment": comment, "identification": identification}
        fields = {name: value for name, value in given.items() if value is not None}
        reviewed = self.update(picks=edits.annotated(self, dict.fromkeys(numbers, fields)))
        if cut_at is None:
            return reviewed
        return reviewed.update(picks=edits.moved(reviewed, dict.fromkeys(numbers, cut_at)))

    def add_pick(self, place: ArrayLike, *, comment: str | None = None) -> Analysis:
        """Return the analysis with a place that was not flagged among its findings, under the next free number.

        Parameters
        ----------
        place
            The row and column, as the tables give them. A place that has a number already keeps it.
        comment
            Any text.

        Returns
        -------
        Analysis
            A copy. Its report says that the false discovery rate does not cover the addition.

        Raises
        ------
        InputError
            If the place lies outside the results.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.1, (8, 64))
        >>> analysis = iso.analyze(iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4}), delta=1)
        >>> analysis.add_pick([40], comment="loading control").findings[["pick", "status"]].values.tolist()
        [[1, 'added']]
        """
        picks, number = edits.added(self, place)
        return self.update(picks=picks).review(number, comment=comment)

    def identify(self, table: str | os.PathLike[str] | pd.DataFrame, *, column: str | None = None) -> Analysis:
        """Return the analysis with protein identifications, read from a table by pick number.

        Several rows for one pick are joined. Picks that the table does not name keep what they had.

        Parameters
        ----------
        table
            A CSV or xlsx file, or a DataFrame, with a column `pick`. The filled-in pick list will do.
        column
            The column with the names. By default `identification`, or a usual heading such as `protein`.

        Returns
        -------
        Analysis
            A copy, with the names in `findings`.

        Raises
        ------
        InputError
            If a column is missing, or a row names no pick of this analysis. Nothing is then taken from the table.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.1, (8, 64))
        >>> curves[4:, 20:30] += 2
        >>> analysis = iso.analyze(iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4}), delta=1)
        >>> analysis.identify(pd.DataFrame({"pick": [1], "protein": ["Actin"]})).findings["identification"].tolist()
        ['Actin']
        """
        return self.update(picks=edits.identified(self, read_identifications(self, table, column)))

    def power(
        self, changes: ArrayLike | None = None, *, subjects: float | None = None, share: float = CHANGED_SHARE
    ) -> pd.DataFrame:
        """Return what this study could have detected, and how many subjects each size of change needs.

        Each protein's variance in the first contrast, with its random effects and repeats, is scaled to the number of
        subjects. The threshold is the one at which the expected list holds the study's FDR [1]_. Without proteins,
        the figures are those of testing single spots, peaks or pixels, and are only a guide.

        Parameters
        ----------
        changes
            True fold changes, or differences if the analysis has a `delta`. By default four usual ones.
        subjects
            In each group, with as many repeats each as now. By default as in this study. In a paired study, or one
            of a covariate, they are all the subjects.
        share
            The share of the proteins that change so much. The more do, the easier each is to find.

        Returns
        -------
        pandas.DataFrame
            A row for each `change`: the `subjects`, and their `power`, the share of such proteins that would be
            listed; the `subjects_needed` to list 80 %, missing for a change that is not above the least of interest;
            `subjects_without_limit`, if there were no least change; and, the same in every row, the smallest change
            that is `detectable` with 80 % power.

        Raises
        ------
        InputError
            If the analysis is unfinished, or an argument is out of its range.

        References
        ----------
        .. [1] Liu and Hwang (2007), Quick calculation for sample size while controlling false discovery rate with
           application to microarray analysis, Bioinformatics 23, 739-746.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.5, (8, 256))
        >>> analysis = iso.analyze(iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4}), log2=True)
        >>> analysis.power([2, 4])["subjects_needed"].tolist()
        [7, 2]
        """
        return power_table(self, changes, subjects, share)

    def save(self, path: str | os.PathLike[str], *, progress: Progress | None = None) -> None:
        """Write everything to one file for `open_analysis`. An earlier file is replaced only by a whole new one.

        Raises
        ------
        InputError
            If the file cannot be written.

        See Also
        --------
        open_analysis : Reopens the file, and has an example.
        """
        save_analysis(self, path, progress=progress)


def analyze(
    source: Source,
    *,
    model: str | None = None,
    contrast: str | Sequence[Any] | None = None,
    settings: Settings | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **changes: Any,
) -> Analysis:
    """Go from scans to flagged regions.

    Gels are aligned and prepared, and their spots found and tested. Spectra are prepared and their peaks
    tested. Other images are fitted as they are, and need ``delta=`` or ``log2=True``.

    Parameters
    ----------
    source
        A sample sheet, a folder, a DataFrame with a `file` column, or a `Study`.
    model, contrast
        Such as ``"group + (1 | animal)"`` and ``"treated - control"``. If omitted, the sheet suggests them.
        The contrast may also be a list of contrasts, ``"all pairs"``, or ``"any time"`` for whether any level of the
        factor `time` differs. One fit answers them all.
    settings, **changes
        `Settings`, and any of its fields as keywords, such as ``fdr=0.05`` or ``align=False``.
    checkpoints
        A folder in which finished steps are kept until the run succeeds. The same call then resumes after an
        interruption, and repeats whatever changed scans or settings affect.

    Returns
    -------
    Analysis
        Read its `concerns` first, and then `regions.table`. For gels, that has a row for each protein that changed,
        with its `q_value` and `protein_log2_fold`.

    Raises
    ------
    InputError
        If a file, the sheet or a setting cannot be used. What can be seen ahead is refused before the slow steps.

    References
    ----------
    Morris, Baladandayuthapani, Herrick, Sanna and Gutstein (2011), Annals of Applied Statistics,
    doi:10.1214/10-AOAS407. Stephens (2017), Biostatistics 18, 275-294.

    Examples
    --------
    >>> import numpy as np, napari_isofmm as iso
    >>> curves = np.random.default_rng(0).normal(0, 0.2, (12, 64))
    >>> curves[8:, 16:32] += 2
    >>> study = iso.Study(curves, {"dose": ["control"] * 4 + ["low"] * 4 + ["high"] * 4})
    >>> analysis = iso.analyze(study, contrast=["low - control", "high - control"], log2=True)
    >>> {text: len(regions) for text, regions in analysis.comparisons.items()}
    {'low - control': 0, 'high - control': 1}
    """
    given = {name: value for name, value in (("model", model), ("contrast", contrast)) if value is not None}
    analysis = begin(source, (settings or Settings()).update(**given, **changes))
    require_sheet(source, analysis.settings)
    warm_up(analysis)
    kept = None if checkpoints is None else Checkpoints(Path(checkpoints))
    analysis = advance(analysis, progress=progress, checkpoints=kept)
    if kept is not None:
        kept.discard()
    return analysis


def require_sheet(source: Source, settings: Settings) -> None:
    """Given only a folder of images, write a sheet there and ask for it to be filled in."""
    is_folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
    needs_groups = not settings.samples and settings.model != "1"
    if is_folder and needs_groups and find_sheet(folder := Path(str(source)).expanduser()) is None:
        raise InputError(
            f"'{folder}' had no sample sheet, so '{write_template(folder)}' was written. "
            "Fill in each image's group and subject, and run again."
        )


def begin(source: Source, settings: Settings) -> Analysis:
    """Return an analysis of `source` in which no step has run."""
    if isinstance(source, Study):
        return Analysis(settings, loaded=source)
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(
            f"Cannot analyse a {type(source).__name__}. Give the path of a sample sheet, or Study(images, samples)."
        )
    # Absolute paths keep a saved analysis and its script working from any folder.
    paths = {name: getattr(settings, name) for name in ("folder", "mask")}
    if isinstance(source, pd.DataFrame):
        paths["folder"] = paths["folder"] or "."
    found = {
        name: Path(path).absolute() for name, path in paths.items() if isinstance(path, str) and Path(path).exists()
    }
    sheet = source.copy() if isinstance(source, pd.DataFrame) else str(Path(source).expanduser().absolute())
    return Analysis(settings.update(**found), sheet)


def open_analysis(path: str | os.PathLike[str], *, progress: Progress | None = None) -> Analysis:
    """Reopen a file written by `Analysis.save`. It needs none of the scans, and opening it runs no code.

    Returns
    -------
    Analysis
        As it was saved. One from an earlier version keeps the methods that it was made with, also through `update`.

    Raises
    ------
    InputError
        If the file is damaged, is no saved analysis, or was written by a newer version.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_isofmm as iso
    >>> study = iso.Study(np.random.default_rng(0).normal(size=(6, 32)), {"group": list("aaabbb")})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     iso.analyze(study, delta=1, fdr=0.05).save(f"{folder}/mine.isofmm")
    ...     iso.open_analysis(f"{folder}/mine.isofmm").settings
    Settings(delta=1, fdr=0.05)
    """
    analysis = Analysis(**read_analysis(path, progress).parts())
    was_saved_without_findings = "results" in analysis.done and analysis.findings is None
    return advance(analysis, progress=progress) if was_saved_without_findings else analysis
