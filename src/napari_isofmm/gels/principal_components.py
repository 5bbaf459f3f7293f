"""The principal components of a study's images, in which outliers and batches stand apart."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import linalg

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.gels.averaging import masked_gel
from napari_isofmm.gels.filters import block_means
from napari_isofmm.study import Study

_THUMBNAIL_PIXELS = 12_000
_PIXELS_PER_BLOCK = 4096
_SCORES = 3


def principal_components(study: Study) -> pd.DataFrame:
    """Return the sample sheet with each gel's scores `PC1`, `PC2` and `PC3`.

    The values are taken as they are, so pass the prepared study. They are first averaged in small blocks, which
    removes pixel noise. ``attrs["explained"]`` holds each principal component's share of the variance.
    """
    size = int(np.ceil(np.sqrt(np.prod(study.shape) / _THUMBNAIL_PIXELS)))

    def shrink(index: int) -> np.ndarray:
        image = masked_gel(study, index)
        return block_means(image.reshape(-1, image.shape[-1]), size).ravel()

    values = np.array(list(map_blocks(shrink, range(len(study)), "Comparing the gels")))
    known = np.isfinite(values)
    values -= np.sum(values, 0, float, where=known) / np.maximum(known.sum(0), 1)
    values[~known] = 0
    gram = np.zeros((len(study), len(study)))
    for columns in spans(values.shape[1], _PIXELS_PER_BLOCK):
        part = values[:, columns].astype(float)
        gram += part @ part.T / values.shape[1]
    count = min(_SCORES, len(study))
    variances, vectors = linalg.eigh(gram, subset_by_index=(len(study) - count, len(study) - 1))
    variances, vectors = np.maximum(variances[::-1], 0), vectors[:, ::-1]
    scores = np.zeros((len(study), _SCORES))
    signs = np.sign(vectors[np.abs(vectors).argmax(0), range(count)])  # the largest score of each is positive
    scores[:, :count] = vectors * signs * np.sqrt(variances)
    table = study.samples.assign(file=study.names, PC1=scores[:, 0], PC2=scores[:, 1], PC3=scores[:, 2])
    table.attrs = {"explained": tuple(((scores**2).sum(0) / (np.trace(gram) or 1)).tolist())}
    return table
