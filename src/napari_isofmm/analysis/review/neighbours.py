"""Which other proteins a cutter would take along."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_isofmm.analysis.review.places import HALF_HEIGHT, anchors_of, from_scan, pick_gel, to_scan
from napari_isofmm.analysis.state import AnalysisState
from napari_isofmm.inference.regions import positions
from napari_isofmm.spots.location import ON_A_SPOT

# A neighbour counts if it is this much of the protein in the plug, and the plug holds this much of the neighbour.
_OF_THE_PLUG, _OF_ITSELF = 0.2, 0.002
_NEAR = 4  # standard deviations beyond the cutter
_GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 2), axis=-1).reshape(-1, 2)
_UNIT_DISC = _GRID[np.linalg.norm(_GRID, axis=1) <= 1]


def neighbours_in_cutter(
    analysis: AnalysisState, findings: pd.DataFrame, cuts: np.ndarray, pixel_size: tuple[float, ...]
) -> list[str]:
    """Name, for each finding and its cut on the scan, the other proteins that are a fifth or more of the plug.

    Each protein is a Gaussian bell with its usual amount in the study.
    """
    if analysis.spots is None or not len(analysis.spots.table):
        return [""] * len(findings)
    spots, gel = analysis.spots.table, pick_gel(analysis)
    centres, widths, amounts = _bells(analysis, spots, analysis.spots.settings["radius"])
    is_on_a_spot = findings["location"].eq(ON_A_SPOT) if "location" in findings else [False] * len(findings)
    places, middles = anchors_of(analysis, findings), from_scan(analysis, gel, cuts)
    names = []
    for place, cut, middle, on_a_spot in zip(places, cuts, middles, is_on_a_spot, strict=True):
        steps_on_scan = to_scan(analysis, gel, middle + np.eye(2)) - cut
        radii = analysis.settings.cutter_mm / 2 / np.linalg.norm(steps_on_scan * pixel_size, axis=1)
        shares = _shares_in_ellipse(centres, widths, middle, radii)
        is_taken = (shares >= _OF_ITSELF) & (shares * amounts >= _OF_THE_PLUG * (shares @ amounts))
        from_place = np.linalg.norm((centres - place) / widths, axis=1)
        if on_a_spot or from_place.min() <= HALF_HEIGHT:  # that bell is the finding itself
            is_taken[from_place.argmin()] = False
        taken = [_name(spots, centre, width) for centre, width in zip(centres[is_taken], widths[is_taken], strict=True)]
        names.append(", ".join(dict.fromkeys(taken)))
    return names


def _bells(analysis: AnalysisState, spots: pd.DataFrame, radius: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return centres, standard deviations and amounts: of the proteins, or else of the spots, all of the usual size."""
    if (proteins := analysis.proteins) is not None:
        return positions(proteins.table), proteins.table[["sd_row", "sd_column"]].to_numpy(), np.exp2(proteins.levels)
    usual = np.full(2, max(radius, 1.0))
    if analysis.evening is not None:
        usual = np.median(analysis.evening[["spot_height", "spot_width"]].to_numpy(float), axis=0)
    return positions(spots), np.tile(usual, (len(spots), 1)), spots["intensity"].to_numpy()


def _shares_in_ellipse(centres: np.ndarray, widths: np.ndarray, middle: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the share of each bell's volume that lies in an upright ellipse, by its mean height on a grid."""
    near = np.flatnonzero((np.abs(centres - middle) <= radii + _NEAR * widths).all(axis=1))
    offsets = (middle + _UNIT_DISC * radii - centres[near, None]) / widths[near, None]
    densities = np.exp(-0.5 * (offsets**2).sum(axis=2)).mean(axis=1) / (2 * np.pi * widths[near].prod(axis=1))
    shares = np.zeros(len(centres))
    shares[near] = densities * np.pi * radii.prod()
    return shares


def _name(spots: pd.DataFrame, centre: np.ndarray, width: np.ndarray) -> str:
    distances = np.linalg.norm((positions(spots) - centre) / width, axis=1)
    return f"spot {spots['spot'].iloc[distances.argmin()]}" if distances.min() <= HALF_HEIGHT else "a shoulder"
