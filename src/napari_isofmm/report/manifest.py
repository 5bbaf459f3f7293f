"""The record, kept in a folder of results, of what was written there and from which study and comparison."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from napari_isofmm.analysis.review.plates import picks_with_wells
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.io.atomic import replacing
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

MANIFEST = ".isofmm-files"

# The settings that hold work done by hand, of which the exported analysis may be the only copy.
_HAND_WORK = ("samples", "landmarks", "exclude", "painted", "restored", "points", "pi_markers", "mw_markers", "picks")
_CHUNK = 16 * 2**20  # bytes
_HASH_DIGITS = 32
_SAME_SPOT = 4  # pixels


@dataclass(frozen=True)
class Origin:
    """What some results were computed from.

    Attributes
    ----------
    study
        A hash of the images, wherever their files lie and in whatever order.
    comparison
        Whichever apply of the contrasts, the model, and a hash of the sheet of the analysed images.
    hand_work
        The kinds of work done by hand that went into the results.
    picks
        For each number of a pick list, its gel, the row and column on that gel's scan, and its well.
    """

    study: str
    comparison: dict[str, str]
    hand_work: tuple[str, ...] = ()
    picks: dict[str, tuple[str, float, float, int]] = field(default_factory=dict)

    def numbers_as(self, other: Origin) -> bool:
        """Whether each pick number that both have stands for the same place and well."""
        for number in self.picks.keys() & other.picks.keys():
            (gel, *place, well), (other_gel, *other_place, other_well) = self.picks[number], other.picks[number]
            if (gel, well) != (other_gel, other_well) or math.dist(place, other_place) > _SAME_SPOT:
                return False
        return True

    def compares_as(self, other: Origin) -> bool:
        """Whether the two comparisons agree in every respect that both state."""
        return all(other.comparison.get(respect, value) == value for respect, value in self.comparison.items())


@dataclass(frozen=True)
class Entry:
    """One written file: a hash of its bytes, and where its content came from."""

    digest: str
    origin: Origin


def origin_of(analysis: AnalysisState, contrast: str | None = None) -> Origin:
    """Identify the study and comparison of a prepared analysis. `contrast` stands in for the analysis's own."""
    comparison = {"samples": _hash_of_texts([ready(analysis.prepared).samples.to_csv(lineterminator="\n")])}
    if analysis.model is not None:
        comparison["model"] = analysis.model.design.formula
    if contrast is not None:
        comparison["contrast"] = contrast
    elif analysis.contrast is not None:
        comparison["contrast"] = analysis.contrast.comparison.text
        comparison["further contrasts"] = "\n".join(list(analysis.comparisons)[1:])
    hand_work = tuple(name for name in _HAND_WORK if getattr(analysis.settings, name))
    issued = [] if analysis.findings is None else picks_with_wells(analysis)
    picks = {
        str(each.pick): (each.gel, each.place[0], each.place[1], each.well) for each in issued if each.gel and each.well
    }
    return Origin(_hash_of_images(ready(analysis.loaded)), comparison, hand_work, picks)


def input_files(analysis: AnalysisState) -> list[Path]:
    """Return the sheet, mask and scans that a loaded analysis was read from."""
    paths = (analysis.source, analysis.settings.mask, *(scan.path for scan in ready(analysis.loaded).scans))
    return [Path(path) for path in paths if isinstance(path, str)]


def file_digest(path: Path, progress: Progress) -> str:
    """Hash a file's bytes. A saved analysis can be gigabytes, so a cancel is heeded along the way."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            digest.update(chunk)
            progress.check()
    return digest.hexdigest()[:_HASH_DIGITS]


def read_manifest(folder: Path) -> dict[str, Entry | None]:
    """Return the written files that are still in `folder`, by their relative paths.

    The first release kept only a name on each line; such files have None. A damaged manifest vouches for nothing.
    """
    try:
        text = (folder / MANIFEST).read_text(encoding="utf-8", errors="replace")
        entries = _parse(text) if text.startswith("{") else dict.fromkeys(text.splitlines())
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}
    return {name: entry for name, entry in entries.items() if _is_file_within(folder, name)}


def write_manifest(folder: Path, entries: Mapping[str, Entry | None]) -> None:
    """Record the files of `folder`, in place of any earlier record."""
    files = {name: None if entry is None else asdict(entry) for name, entry in sorted(entries.items())}
    with replacing(folder / MANIFEST) as file:
        file.write(json.dumps({"files": files}, indent=1).encode())


def _parse(text: str) -> dict[str, Entry | None]:
    entries: dict[str, Entry | None] = {}
    for name, stored in json.loads(text)["files"].items():
        if stored is None:
            entries[name] = None
        else:
            origin = stored["origin"]
            comparison, hand_work = dict(origin["comparison"]), tuple(map(str, origin["hand_work"]))
            picks = {
                number: (str(gel), float(row), float(column), int(well))
                for number, (gel, row, column, well) in origin.get("picks", {}).items()
            }
            entries[name] = Entry(stored["digest"], Origin(origin["study"], comparison, hand_work, picks))
    return entries


def _is_file_within(folder: Path, name: str) -> bool:
    """Whether `name` is a file of `folder`: a manifest comes with the folder, and must not lead out of it."""
    path = folder / name
    if Path(name).anchor or ".." in Path(name).parts or name == MANIFEST:
        return False
    try:
        return path.is_file() and path.parent.resolve().is_relative_to(folder.resolve())
    except OSError:
        return False


def _hash_of_images(study: Study) -> str:
    digests = [scan.digest for scan in study.scans]
    if not (digests and all(digests)):
        digests = [hashlib.sha256(np.ascontiguousarray(image).data).hexdigest() for image in study.images]
    return _hash_of_texts(sorted(digests))


def _hash_of_texts(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:_HASH_DIGITS]
