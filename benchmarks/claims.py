"""Which documented figures each accuracy benchmark must reach: those of the defaults, in every row of their tables."""

import contextlib
import io
import sys

from benchmarks.documented import HIGHER, LOWER, Cell, Figure, Sentence, Table, misses

SHARE, PER_CENT, PIXELS, COUNT = 0.02, 1, 0.05, 1  # the slack of each kind of figure


def at_least(column, slack, position=0, printed=None):
    return Figure(Cell(column, position), HIGHER, slack, printed)


def at_most(column, slack, position=0, printed=None):
    return Figure(Cell(column, position), LOWER, slack, printed)


def false_share_and_power(column, printed=None):
    """The figures of a cell such as ``0.08 / 0.77``."""
    printed = printed or column
    return [at_most(column, SHARE, 0, Cell(printed, 0)), at_least(column, SHARE, 1, Cell(printed, 1))]


_BY_PIXEL = [at_most("False discovery proportion", 0.01), at_least("Power", SHARE)]
_FLAGGING = at_most("Studies that flag anything", COUNT)
_NULLS = ("null", "null-small")
_SOUND = ("paper", "noisy", "small")
_HARDER = ("paper", "noisy", "one way", "unequal load", "uneven stain")
_FOUND = "Found of 10: mean, least"

CLAIMS = {
    "calibration": [
        Table(
            "method/calibration.md",
            "Scenario",
            [*_BY_PIXEL, at_least("Coverage", PER_CENT)],
            labels=2,
            only=["calibrated"],
        ),
        *(
            Table("method/calibration.md", "Scenario", [_FLAGGING], labels=2, only=[name, "calibrated"])
            for name in _NULLS
        ),
        Table("method/calibration.md", "Effect", _BY_PIXEL),
    ],
    "preparation": [
        Table(
            "method/gels.md",
            "Background",
            [figure for scenario in _HARDER for figure in false_share_and_power(scenario)],
            labels=2,
            only=["smooth minimum", "stable spots"],
        )
    ],
    "misplacement": [
        Table("method/gels.md", "Simulated trouble", [at_most("Thorough", PIXELS), at_most("Thorough", 2 * PIXELS, 1)])
    ],
    "alignment": [
        Table("method/gels.md", "Gels", [at_most("napari-isofmm", PIXELS), at_most("napari-isofmm", 2 * PIXELS, 1)]),
    ],
    "real_alignment": [
        Table(
            "method/gels.md",
            "Alignment",
            [
                at_most("Over 3 pixels astray (range of the six loops)", PER_CENT),
                at_most("Gap, median / 95th percentile", PIXELS),
                at_least("Within 1.5 pixels of a peak (by chance)", PER_CENT),
            ],
        )
    ],
    "warped_study": [
        Sentence("method/gels.md", r"preparation finds (\d+) of", ("1", "warped"), at_least("Regions kept", COUNT)),
        Sentence(
            "method/gels.md", r"and (\d+) of \d+ regions that it", ("2", "warped"), at_least("Regions kept", COUNT)
        ),
    ],
    "troubled_gels": [
        Table(
            "method/cleaning.md",
            "Simulated trouble",
            [at_least("Thorough", SHARE, 0, Cell("Power")), at_most("Thorough", SHARE, 1, Cell("False share"))],
        )
    ],
    "protein_lists": [
        Table("method/proteins.md", "Simulated study", [at_most("False share", SHARE), at_least("Power", SHARE)]),
        Table("method/proteins.md", "Simulated study", [at_most("Studies that list anything", COUNT)]),
        Table("method/proteins.md", "Proteins", [at_least("Slope", SHARE), at_least("Coverage", 2 * PER_CENT)]),
    ],
    "real_gels": [
        Sentence("method/cleaning.md", r"([\d.]+) of the ten are found", ("thorough",), at_least(_FOUND, 0.2)),
        Sentence("method/cleaning.md", r"never fewer than (\d+)", ("thorough",), at_least(_FOUND, COUNT, 1)),
    ],
    "sound_gels": [
        *(
            Table("method/cleaning.md", "Scenario", false_share_and_power("Thorough", "thorough"), only=[n])
            for n in _SOUND
        ),
        *(
            Table("method/cleaning.md", "Scenario", [at_most("Thorough", COUNT, printed=Cell("thorough"))], only=[name])
            for name in _NULLS
        ),
    ],
    "spot_detection": [
        Table("method/pinnacle.md", "Study", [at_least("Precision", SHARE), at_least("Recall", SHARE)], labels=2),
    ],
    "hidden_proteins": [
        Table(
            "method/spot-tests.md",
            "Scenario",
            [
                at_least("Hidden proteins, of 80", 2 * COUNT, printed=Cell("Hidden proteins found")),
                at_least("Visible ones, of 210", 4 * COUNT, printed=Cell("Visible ones found")),
                at_most("False findings", 2 * COUNT),
            ],
            labels=2,
            only=["Image model"],
            renamed={"Image model": "Image model, 1.5-fold"},
        )
    ],
    "false_alarms": [
        Table(
            "method/sam-dpls.md",
            "Curves: 12 animals, 40 peaks",
            [at_most("Null, two groups", COUNT), at_most("Null, paired", COUNT)],
            renamed={'Peaks, with method="mcmc"': "Peaks, mcmc"},
        ),
        Table(
            "method/sam-dpls.md",
            "Null gels",
            [at_most(analysis, COUNT) for analysis in ("Spot tests", "SAM", "D-PLS")],
            renamed={"8 and 7 animals": "null", "3 and 3 animals": "null-small"},
        ),
    ],
    "designs": [Table("method/concerns.md", "Simulated study", [at_least("Studies read rightly", COUNT)])],
    "classification": [
        Table("method/classification.md", "Measure", [at_least("Mean of 5 splits", SHARE)], only=[measure])
        for measure in ("Accuracy", "Area under the ROC curve")
    ],
}


class _Copy(io.StringIO):
    """Keeps what is printed, and passes it on."""

    def __init__(self, stream):
        super().__init__()
        self._stream = stream

    def write(self, text):
        print(text, end="", file=self._stream, flush=True)
        return super().write(text)


@contextlib.contextmanager
def checked(benchmark):
    """Exit with an error if the tables that are printed inside miss a documented figure of `benchmark`."""
    with contextlib.redirect_stdout(_Copy(sys.stdout)) as output:
        yield
    if sys.argv[1:]:
        print("Not compared with the docs, whose figures are those of a run without arguments.", file=sys.stderr)
    elif missed := misses(CLAIMS[benchmark], output.getvalue()):
        raise SystemExit("\n".join(["Documented figures were missed:", *missed]))
