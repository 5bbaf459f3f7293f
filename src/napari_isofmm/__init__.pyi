# The names are imported at first use, so editors and type checkers read them here.

from napari_isofmm.analysis.analysis import Analysis as Analysis
from napari_isofmm.analysis.analysis import analyze as analyze
from napari_isofmm.analysis.analysis import open_analysis as open_analysis
from napari_isofmm.analysis.settings import Settings as Settings
from napari_isofmm.blocks import compute as compute
from napari_isofmm.errors import Cancelled as Cancelled
from napari_isofmm.errors import InputError as InputError
from napari_isofmm.errors import IsofmmError as IsofmmError
from napari_isofmm.errors import IsofmmWarning as IsofmmWarning
from napari_isofmm.fmm.design.matrices import Design as Design
from napari_isofmm.gels.alignment.align import align as align
from napari_isofmm.gels.alignment.align import register as register
from napari_isofmm.gels.cleaning.procedure import clean as clean
from napari_isofmm.gels.cropping import crop as crop
from napari_isofmm.gels.intensity.dige import dige_ratios as dige_ratios
from napari_isofmm.gels.intensity.preprocessing import preprocess as preprocess
from napari_isofmm.gels.quality import quality as quality
from napari_isofmm.inference.classification.cross_validation import cross_validate as cross_validate
from napari_isofmm.inference.contrast import Contrast as Contrast
from napari_isofmm.inference.fitting import fit as fit
from napari_isofmm.inference.model import Model as Model
from napari_isofmm.inference.regions import Regions as Regions
from napari_isofmm.io.images.reading import read_image as read_image
from napari_isofmm.io.loading import load as load
from napari_isofmm.io.wfmm import read_wfmm as read_wfmm
from napari_isofmm.pixelwise.dpls import dpls as dpls
from napari_isofmm.pixelwise.sam import sam as sam
from napari_isofmm.plugin.show import show as show
from napari_isofmm.progress import Progress as Progress
from napari_isofmm.report.export import export as export
from napari_isofmm.simulate import simulate_study as simulate_study
from napari_isofmm.spectra.peaks import peaks as peaks
from napari_isofmm.spectra.preprocessing import preprocess_spectra as preprocess_spectra
from napari_isofmm.spots.comparison import spot_tests as spot_tests
from napari_isofmm.spots.pinnacle import Spots as Spots
from napari_isofmm.spots.pinnacle import pinnacle as pinnacle
from napari_isofmm.study import Study as Study
from napari_isofmm.transforms.protocol import Transform as Transform
from napari_isofmm.transforms.wavelet import Wavelet as Wavelet

__version__: str
