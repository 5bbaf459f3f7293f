"""Whether a study's scans become optical densities. It is decided once, so that no two gels are on different scales."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from napari_isofmm.errors import InputError, listing
from napari_isofmm.geometry import Scan
from napari_isofmm.io.images.polarity import AUTO, BRIGHT_SPOTS, DARK_SPOTS
from napari_isofmm.io.images.raster import FUJI_IMG, IMAGE_LAB, QUANTITY_ONE, TYPHOON_GEL
from napari_isofmm.io.images.stains import BLUE, BROWN, Stain, best_channel

_INSTRUMENT_FORMATS = (TYPHOON_GEL, FUJI_IMG, QUANTITY_ONE, IMAGE_LAB)  # fluorescence, or calibrated by the instrument
_STAIN_NAMES = {BLUE: "blue, like Coomassie", BROWN: "brown, like silver"}
_TO_CONVERT = "density=True in a script, --density yes in a command, or Load > Advanced > Optical density in napari"
_NOT_TO_CONVERT = "density=False in a script, --density no in a command, or Load > Advanced > Optical density in napari"


@dataclass(frozen=True)
class Evidence:
    """What reading one scan linearly showed, and what the user said of it.

    Attributes
    ----------
    name, scan
        The scan's name in the sheet, and its description.
    sure
        Whether its polarity was set, or clear from its spots.
    stain
        None for a grey scan.
    polarity, channel
        As the user gave them.
    is_calibrated_density
        Whether the file's own calibration has already made densities of it.
    """

    name: str
    scan: Scan
    sure: bool
    stain: Stain | None
    polarity: str
    channel: str | None
    is_calibrated_density: bool = False

    @property
    def has_bright_spots(self) -> bool:
        """Whether the file itself surely shows bright spots."""
        return self.sure and not self.scan.inverted and not self.is_calibrated_density


@dataclass(frozen=True)
class Conversion:
    """How one scan is read to become optical density."""

    polarity: str
    channel: str | None


@dataclass(frozen=True)
class DensityChoice:
    """A conversion for every scan or for none, and the sentences that say why."""

    conversions: tuple[Conversion, ...] = ()
    notes: tuple[str, ...] = ()


def choose_density(density: bool | str, scans: Sequence[Evidence]) -> DensityChoice:
    """Apply the setting `density` to the scans of one study."""
    if density != AUTO:
        if not density:
            return DensityChoice()
        _refuse_bright_spots(scans)
        return _convert(scans, "As set, the scans were converted to optical density")
    if not any(each.scan.inverted for each in scans):
        return DensityChoice()
    stained = [each for each in scans if _stain_name(each)]
    if doubt := _doubt(scans, stained):
        note = (
            f"The scans were taken for inverted fluorescence or calibrated densities, because {doubt}. If they are "
            "plain scans of Coomassie or silver, fold changes will come out too small: convert them to optical "
            f"density with {_TO_CONVERT}."
        )
        return DensityChoice(notes=(note,))
    colours = ", or ".join(sorted({_stain_name(each) for each in stained}))
    return _convert(
        scans,
        f"The spots are {colours}, so the scans were converted to optical density",
        f" If the colours were added by software, turn this off with {_NOT_TO_CONVERT}.",
    )


def _stain_name(each: Evidence) -> str:
    return _STAIN_NAMES.get(each.stain.colour, "") if each.stain and each.scan.inverted else ""


def _doubt(scans: Sequence[Evidence], stained: Sequence[Evidence]) -> str:
    """Return why these scans are not clearly of light through a stain; empty if they are."""
    if not stained:
        return "they show no blue or brown stain"
    if bright := [each.name for each in scans if not each.scan.inverted]:
        return f"the spots are bright in {listing(bright)}"
    if calibrated := [each.name for each in scans if each.scan.format in _INSTRUMENT_FORMATS]:
        return f"an instrument may already have calibrated {listing(calibrated)}"
    if 2 * len(stained) < len(scans):
        return f"a blue or brown stain shows only in {listing(each.name for each in stained)}"
    if _are_dyes(scans):
        return "the channels of one file are listed as separate images, as fluorescent dyes are"
    return ""


def _are_dyes(scans: Sequence[Evidence]) -> bool:
    channels = {(each.scan.path, each.channel) for each in scans}
    return len(channels) > len({path for path, _ in channels})


def _refuse_bright_spots(scans: Sequence[Evidence]) -> None:
    """Pixels cannot tell densities from inverted light, and the wrong guess would distort every fold change."""
    bright = [each.name for each in scans if each.has_bright_spots and each.polarity == AUTO]
    if bright:
        raise InputError(
            f"Optical density was asked for, but the spots are bright in {listing(bright)}, and light through a stain "
            "gives dark ones. Fluorescence, and densities from a calibrated scanner, need no conversion: turn it off "
            f"with {_NOT_TO_CONVERT}. If another program inverted a scan of light, use the original, or set the "
            f"polarity to {BRIGHT_SPOTS} (for single scans, in a 'polarity' column) to have that undone first."
        )


def _convert(scans: Sequence[Evidence], reason: str, remedy: str = "") -> DensityChoice:
    channel = best_channel([each.stain for each in scans if each.stain])
    has_bright = any(each.has_bright_spots for each in scans)
    conversions = []
    for each in scans:
        is_bright = has_bright and not each.scan.inverted  # one too blank to judge is dark, unless it follows others
        own_channel = each.channel or (channel if each.stain else None)
        conversions.append(Conversion(BRIGHT_SPOTS if is_bright else DARK_SPOTS, own_channel))
    if channel and any(each.stain and not each.channel for each in scans):
        reason += f", from their {channel} channel (a 'channel' column picks another)"
    notes = [f"{reason}.{remedy}"]
    if channel and (grey := [each.name for each in scans if not each.stain]):
        notes.append(f"There is no colour in {listing(grey)}; the same stain was assumed, to keep all on one scale.")
    return DensityChoice(tuple(conversions), tuple(notes))


def require_density(density: bool | str, scans: Sequence[Scan]) -> None:
    """Refuse a setting that contradicts how the images of a study were read."""
    if density == AUTO:
        return
    if density and not scans:
        raise InputError(
            "Optical density is for scans of gels, and these data are not, or are already prepared. Leave the "
            "setting 'density' out."
        )
    if any(scan.density != density for scan in scans):
        done = "without conversion to" if density else "as"
        raise InputError(
            f"These images were already read {done} optical density. Start again from the scans or arrays, with "
            f"density={density} in load or analyze."
        )
