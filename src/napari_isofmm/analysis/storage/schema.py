"""The saved format: the name under which each type and field is stored, and the class and attribute that it is.

The names in quotes are the format. A class may move or be renamed freely. To rename an attribute, keep its stored name
and map it, as in ``stored(Gaps, "pixels covariance freedom_share", freedom_share="df_share")``. A new field needs a
migration wherever its default is not what older analyses did, and a new version if the present format is released.
"""

from __future__ import annotations

from napari_isofmm.analysis.concerns.concern import Concern, Remedy
from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.settings import NAMES, Settings
from napari_isofmm.analysis.state import AnalysisState, FurtherContrast, Note
from napari_isofmm.analysis.storage.encoding import stored
from napari_isofmm.analysis.storage.placeholders import SavedSummary, UnsavedTransform
from napari_isofmm.fmm.design.coding import Coding
from napari_isofmm.fmm.design.matrices import Comparison, Component, Design
from napari_isofmm.fmm.sampler.diagnostics import Diagnostics
from napari_isofmm.fmm.sampler.general import GeneralLikelihood
from napari_isofmm.fmm.sampler.rotated import RotatedLikelihood
from napari_isofmm.fmm.sampler.sampling import Schedule
from napari_isofmm.fmm.sampler.targets import Targets
from napari_isofmm.geometry import Alignment, Scan
from napari_isofmm.inference.any_level import LargestDifference, LevelPairs
from napari_isofmm.inference.calibrated.brightness_bands import BrightnessBands
from napari_isofmm.inference.calibrated.posterior import CalibratedPosterior, Gaps
from napari_isofmm.inference.contrast import Contrast
from napari_isofmm.inference.mcmc.missing_pixels import PosteriorWithGaps
from napari_isofmm.inference.mcmc.posterior import SampledPosterior
from napari_isofmm.inference.model import Model
from napari_isofmm.inference.regions import Regions
from napari_isofmm.proteins.measuring import Proteins
from napari_isofmm.proteins.testing import ProteinTests
from napari_isofmm.spectra.peaks import Peaks
from napari_isofmm.spots.comparison import SpotTests
from napari_isofmm.spots.pinnacle import Spots
from napari_isofmm.study import Study
from napari_isofmm.transforms.bases import Cosine, Fourier, Identity
from napari_isofmm.transforms.compression import Compression
from napari_isofmm.transforms.principal_components import PrincipalComponents
from napari_isofmm.transforms.wavelet import RectangularWavelets, SquareWavelets, Wavelet

SCHEMA = {
    "alignment": stored(Alignment, "reference shape nodes uncertainty"),
    "amounts": stored(Amounts, "values known"),
    "analysis": stored(
        AnalysisState,
        "settings source done loaded aligned quality study prepared detected spots model contrast regions "
        "spot_tests peaks noted flaws raised evening withheld saturated tested asked amounts findings issued "
        "proteins protein_tests further",
    ),
    "calibrated posterior": stored(
        CalibratedPosterior,
        "design effects coefficient_variances pixel_variances gaps varying strata moderated sd_bits",
        strata="bands",
    ),
    "coding": stored(Coding, "terms factors covariates basis"),
    "comparison": stored(Comparison, "text weights higher lower factor meaning"),
    "component": stored(Component, "name random loading levels mixing"),
    "compression": stored(Compression, "kept energy counts energies"),
    "concern": stored(Concern, "kind evidence advice gels remedies step"),
    "contrast": stored(Contrast, "comparison summary mask coordinates"),
    "cosine transform": stored(Cosine, "shape"),
    "design": stored(Design, "formula x names components samples coding subjects subject_column notes unasked"),
    "diagnostics": stored(Diagnostics, "names acceptance ess rhat traces traced"),
    "fourier transform": stored(Fourier, "shape"),
    "further contrast": stored(FurtherContrast, "asked outputs"),
    "gaps": stored(Gaps, "pixels covariance freedom_share", freedom_share="df_share"),
    "general likelihood": stored(GeneralLikelihood, "products owners sizes eigenvalues"),
    "identity transform": stored(Identity, "shape labels"),
    "largest difference": stored(LargestDifference, "question pairs"),
    "level pairs": stored(LevelPairs, "text factor levels pairs"),
    "model": stored(Model, "study design transform compression mask posterior settings notes"),
    "note": stored(Note, "step text"),
    "peaks": stored(Peaks, "table axis_name axis mean effects signal_to_noise delta fdr notes"),
    "principal components": stored(PrincipalComponents, "basis"),
    "protein tests": stored(ProteinTests, "table comparison"),
    "proteins": stored(Proteins, "table amounts levels clearness offsets neighbours lent"),
    "rectangular wavelets": stored(RectangularWavelets, "wavelet shape"),
    "regions": stored(Regions, "labels table threshold probability delta fold_change fdr comparison cost_ratio"),
    "remedy": stored(Remedy, "label changes"),
    "rotated likelihood": stored(RotatedLikelihood, "x row_class sizes eigenvalues"),
    "sampled posterior": stored(
        SampledPosterior, "targets schedule transform shape kept mask means variances diagnostics"
    ),
    "sampler schedule": stored(Schedule, "burn_in draws thin seed"),
    "sampler targets": stored(
        Targets, "likelihood statistics estimates scales effect_units variance_units centres levels shares slabs"
    ),
    "scan": stored(
        Scan,
        "path format shape loaded_shape to_file pixel_size bit_depth inverted lossy range_used saturated "
        "digest density",
    ),
    "settings": stored(Settings, " ".join(NAMES)),  # their names are public, and so never change
    "spot tests": stored(SpotTests, "table comparison fold_change fdr subjects degrees_of_freedom null_share"),
    "spots": stored(Spots, "mean_gel table intensities measured settings"),
    "square wavelets": stored(SquareWavelets, "wavelet shape"),
    "strata": stored(BrightnessBands, "rank cuts pixels_per_feature"),
    "study": stored(
        Study, "images samples mask kind spacing unit coordinates origin scans alignment preprocessing notes is_cleaned"
    ),
    "summary": stored(SavedSummary, "posterior weights mean sd"),
    "unsaved transform": stored(UnsavedTransform, "name groups"),
    "wavelet": stored(Wavelet, "name levels boundary layout"),
    "widened posterior": stored(PosteriorWithGaps, "sampled pixels with_gaps filled"),
}
