"""Tell a part of a changed spot from a protein of its own. A real spot trails or bulges, and so gets several bells."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_isofmm.proteins.measuring import Proteins

_LEAST_LENT = 0.3  # of a part's own amount: what the stronger bell adds at its place
_CLEARLY_MORE = 2.0  # standard errors: a protein that changes so much more than its neighbour is one of its own
_AS_PROBABLE = 0.05  # the most by which the whole may be less probable than its part, so that no finding is lost


def whole_of_each(proteins: Proteins, candidates: pd.DataFrame) -> np.ndarray:
    """Return, for each of these rows of `ProteinTests.table`, the position of the one it is part of, or its own.

    A part lies under a stronger candidate that changed the same way, about as much or more, and about as surely.
    Counted by itself, it would list one protein twice, and make room in the FDR for a false finding.
    """
    weak, strong = (candidates.index.get_indexer(each) for each in proteins.neighbours)
    is_under = (weak >= 0) & (strong >= 0) & (proteins.lent >= _LEAST_LENT)
    is_under &= proteins.levels[proteins.neighbours[0]] < proteins.levels[proteins.neighbours[1]]
    weak, strong, lent = weak[is_under], strong[is_under], proteins.lent[is_under]

    estimate, error, probability = candidates[["estimate", "standard_error", "probability"]].to_numpy(float).T
    way = candidates[[name for name in ("higher_in", "pair") if name in candidates]].to_numpy()
    follows = (way[weak] == way[strong]).all(axis=1) & (probability[strong] >= probability[weak] - _AS_PROBABLE)
    follows &= np.abs(estimate[weak]) - np.abs(estimate[strong]) < _CLEARLY_MORE * np.hypot(error[weak], error[strong])

    wholes = np.arange(len(candidates))
    for pair in np.flatnonzero(follows)[np.argsort(lent[follows])]:  # the neighbour that lends most comes last
        wholes[weak[pair]] = strong[pair]
    while (wholes != wholes[wholes]).any():  # a part of a part
        wholes = wholes[wholes]
    return wholes
