"""The paragraph that says what was done, for the methods section of a paper. Each step writes its own sentences."""

from __future__ import annotations

from napari_isofmm import __version__
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.report.wording import plural

_REFERENCES = {
    "Morris et al. 2011": (
        "Morris JS, Baladandayuthapani V, Herrick RC, Sanna P, Gutstein H (2011). Automated analysis of quantitative "
        "image data using isomorphic functional mixed models, with application to proteomics data. Annals of "
        "Applied Statistics. doi:10.1214/10-AOAS407"
    ),
    "Morris et al. 2008": (
        "Morris JS, Clark BN, Gutstein HB (2008). Pinnacle: a fast, automatic and accurate method for detecting and "
        "quantifying protein spots in 2-dimensional gel electrophoresis data. Bioinformatics 24:529-536."
    ),
    "Morris et al. 2005": (
        "Morris JS, Brown PJ, Coombes KR, Baggerly KA (2005). Bayesian analysis of mass spectrometry data using "
        "wavelet-based functional mixed models. Talk at ENAR, Austin, Texas."
    ),
    "Daszykowski et al. 2009": (
        "Daszykowski M, Wróbel MS, Bierzynska-Krzysik A, Silberring J, Lubec G, Walczak B (2009). Automatic "
        "preprocessing of electrophoretic images."
    ),
    "Smyth 2004": (
        "Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential expression in "
        "microarray experiments. Statistical Applications in Genetics and Molecular Biology 3, article 3."
    ),
    "Stephens 2017": "Stephens M (2017). False discovery rates: a new deal. Biostatistics 18:275-294.",
    "Strimmer 2008": (
        "Strimmer K (2008). A unified approach to false discovery rate estimation. BMC Bioinformatics 9:303."
    ),
}


def methods(analysis: Analysis) -> tuple[str, list[str]]:
    """Return a paragraph for the methods section of a paper, and the references that it cites."""
    study, design = ready(analysis.prepared), ready(analysis.model).design
    subjects = f" from {len(set(design.subjects))} subjects" if design.subject_column else ""
    sentences = [f"We analysed {len(study)} {plural(study)}{subjects} with napari-isofmm {__version__}."]
    for step in STEPS.values():
        sentences += step.describe(analysis)
    text = " ".join(sentences)
    return text, sorted(reference for citation, reference in _REFERENCES.items() if citation in text)
