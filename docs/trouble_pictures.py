"""The pictures of the gallery of gel troubles: simulated scans, and what the default preparation makes of them."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image
from scipy import ndimage

import napari_isofmm as iso
from benchmarks import dirt, troubles
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.report.flaws import LOOKS

SEED, CLOSE_UP = 1, (120, 160)
WHOLE = np.s_[:, :]
STRONG_FADING = 0.15  # what is left at the far side
BLUE, ORANGE = np.array([0.15, 0.55, 1.0]), np.array([1.0, 0.6, 0.1])
MISSING, BACKGROUND_SHADE = "#c8d4c8", 0.03


def prepared(trouble):
    """Return a simulated study as scanned, aligned and cleaned."""
    if trouble in dirt.KINDS:
        made = troubles.make("clean", SEED)
        scans = dirt.soiled(made.scans, [trouble], SEED)
    else:
        made = troubles.make(trouble, SEED)
        scans = made.scans
    if trouble == "fading":  # the simulator's own is too mild to see
        background = np.median(scans[-1])
        scans[-1] = background + (scans[-1] - background) * np.geomspace(1, STRONG_FADING, scans.shape[2])
    scanned = iso.Study(scans, made.samples)
    aligned = iso.align(scanned, reference=0)
    return scanned, aligned, iso.clean(aligned)


def darkness(gel):
    """Scale a gel from nearly 0 at its background to 1 on its strong spots, so that faint spots and tears show."""
    low, high = np.nanpercentile(gel, [10, 99.5])
    return np.clip((gel - low) / (high - low) + BACKGROUND_SHADE, 0, 1) ** 0.75


def grey(gel):
    return colormaps["gray_r"].with_extremes(bad=MISSING)(darkness(gel))[..., :3]


def marked(gel, flaws):
    picture = grey(gel)
    for flaw, look in LOOKS.items():
        picture[flaws == flaw] = 0.35 * picture[flaws == flaw] + 0.65 * np.array(to_rgb(look.colour))
    return picture


def overlaid(reference, gel):
    """Show the reference in blue and the gel in orange. Spots that match are dark."""
    first, second = (np.nan_to_num(darkness(each))[..., None] for each in (reference, gel))
    return (1 - first * (1 - BLUE)) * (1 - second * (1 - ORANGE))


def busiest(weights):
    """Return the close-up that holds most of the weight, away from the gel's rim."""
    margins = np.add(CLOSE_UP, 40) // 2
    inside = ndimage.uniform_filter(weights.astype(float), CLOSE_UP)[margins[0] : -margins[0], margins[1] : -margins[1]]
    corner = np.unravel_index(inside.argmax(), inside.shape) + margins - np.floor_divide(CLOSE_UP, 2)
    return tuple(slice(start, start + side) for start, side in zip(corner, CLOSE_UP, strict=True))


def flawed(trouble, flaw, *, whole=False):
    """The gel with most of this flaw: before, marked and after."""
    _, aligned, cleaned = prepared(trouble)
    gel = np.argmax([np.count_nonzero(each == flaw) for each in cleaned.flaws])
    before, flaws = aligned.images[gel], cleaned.flaws[gel]
    part = WHOLE if whole else busiest(flaws == flaw)
    panels = {"Before": grey(before), "Found": marked(before, flaws), "After": grey(cleaned.study.images[gel])}
    shown = [look for each, look in LOOKS.items() if (flaws[part] == each).mean() > 0.002]
    return {title: picture[part] for title, picture in panels.items()}, shown


def misplaced(trouble):
    """The part of a gel that one smooth warp leaves most out of place."""
    scanned, aligned, _ = prepared(trouble)
    smooth = iso.align(scanned, reference=0, refine=False)
    moved = [np.nan_to_num(darkness(a) - darkness(b)) ** 2 for a, b in zip(aligned.images, smooth.images, strict=True)]
    gel = np.argmax([each.sum() for each in moved])
    stages = {"Before": scanned, "One smooth warp": smooth, "After": aligned}
    part = busiest(moved[gel])
    return {title: overlaid(study.images[0], study.images[gel])[part] for title, study in stages.items()}, []


def uneven(trouble, measure, *, whole=False):
    """The gel that is highest in this column of `evening`, beside the usual gel."""
    _, aligned, cleaned = prepared(trouble)
    gel = cleaned.evening[measure].argmax()
    usual = np.median(aligned.images, axis=0)
    part = WHOLE if whole else busiest(np.nan_to_num(darkness(usual)))
    panels = {"Before": aligned.images[gel], "The median gel": usual, "After": cleaned.study.images[gel]}
    return {title: grey(image)[part] for title, image in panels.items()}, []


GALLERY = {
    "specks": lambda: flawed("speckles", Flaw.SPECK),
    "blots": lambda: flawed("smudges", Flaw.BLEMISH),
    "streaks": lambda: flawed("streaks", Flaw.STREAK),
    "bends": lambda: misplaced("local-warp"),
    "tear": lambda: flawed("tear", Flaw.NOT_GEL, whole=True),
    "focus": lambda: uneven("focus", "spot_width"),
    "unfocused": lambda: flawed("failed-gel", Flaw.UNFOCUSED, whole=True),
    "fading": lambda: uneven("fading", "fading", whole=True),
    "saturation": lambda: flawed("saturation", Flaw.CLIPPED),
    "wedge": lambda: flawed("wedge", Flaw.NOT_GEL, whole=True),
    "clouds": lambda: flawed("clouds", Flaw.STREAK, whole=True),
}


def draw_gallery(folder):
    folder.mkdir(exist_ok=True)
    for name, make in GALLERY.items():
        panels, looks = make()
        figure = Figure((9, 2.9 if looks else 2.6), dpi=100, layout="constrained")
        for axes, (title, picture) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
            axes.imshow(picture)
            axes.set(title=title, xticks=[], yticks=[])
        if looks:
            entries = [Patch(color=look.colour, label=look.label) for look in looks]
            figure.legend(handles=entries, loc="outside lower center", ncols=len(entries), frameon=False)
        path = folder / f"{name}.png"
        figure.savefig(path)
        Image.open(path).convert("RGB").quantize(256, kmeans=2).save(path, optimize=True)
