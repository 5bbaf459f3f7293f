"""Error and CPU time of alignment on known warps, beside SimpleITK's B-spline registration."""

import time

import numpy as np
import SimpleITK as sitk
import tifffile
from scipy import ndimage
from skimage.feature import peak_local_max
from skimage.registration import phase_cross_correlation
from threadpoolctl import threadpool_limits

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.claims import checked
from benchmarks.common import FULL_SIZE, SHARED, print_table

WARP = 8


def at(field, points):
    return np.stack([ndimage.map_coordinates(axis, points.T, order=1, mode="nearest") for axis in field], 1)


def errors(found, distortion, points):
    """How far from each spot the distortion leads back, for the spots that are still on the gel."""
    moved = points + at(found, points)
    inside = ((moved >= 0) & (moved <= np.array(distortion.shape[1:]) - 1)).all(1)
    return np.hypot(*(moved + at(distortion, moved) - points).T)[inside]


def simple_itk(reference, moving):
    """A cubic B-spline on band-passed square roots, after phase correlation; one thread."""
    roots = [np.sqrt(np.maximum(image, 0)) for image in (reference, moving)]
    bands = [ndimage.gaussian_filter(root, 1.5) - ndimage.gaussian_filter(root, 12) for root in roots]
    shift = phase_cross_correlation(*bands, normalization=None)[0]
    fixed, other = sitk.GetImageFromArray(bands[0]), sitk.GetImageFromArray(ndimage.shift(bands[1], shift, order=0))
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentagePerLevel([0.25, 0.15], 1)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsLBFGSB(gradientConvergenceTolerance=1e-7, numberOfIterations=30)
    method.SetInitialTransform(sitk.BSplineTransformInitializer(fixed, [3, 3]))
    method.SetShrinkFactorsPerLevel([4, 2])
    method.SetSmoothingSigmasPerLevel([3, 1])
    field = sitk.TransformToDisplacementField(method.Execute(fixed, other), size=fixed.GetSize())
    return np.moveaxis(sitk.GetArrayFromImage(field), -1, 0)[::-1] - shift[:, None, None]


def simulated_pairs(shape, seeds):
    """A control gel and a gel of another group, with the planted spots."""
    for seed in seeds:
        study = studies.make("noisy", seed, shape)
        for other in (-1, len(study.scans) // 2):
            yield study.scans[0], study.scans[other], study.spots[["row", "column"]].to_numpy()


def real_pairs():
    """Each leukaemia gel with itself, uncropped, and the peaks that lie on the film."""
    for path in sorted((SHARED / "data" / "leukaemia_gels").glob("*.tif")):
        gel = tifffile.imread(path).astype(np.float32)
        peaks = peak_local_max(ndimage.white_tophat(ndimage.gaussian_filter(gel, 1), 21), 3, threshold_abs=15)
        yield gel, gel, peaks[((peaks > (90, 45)) & (peaks < 495)).all(1)].astype(float)


def compare(name, pairs):
    rng = np.random.default_rng(0)
    results = {iso.register: [], simple_itk: []}
    for reference, other, points in pairs:
        distortion = studies.smooth_field(reference.shape, WARP, rng)
        moving = studies.distort(other, distortion)
        for method, rows in results.items():
            start = time.process_time()
            found = method(reference, moving)
            seconds = time.process_time() - start
            rows.append([*np.percentile(errors(found, distortion, points), [50, 95]), seconds])
    ours, theirs = (np.mean(rows, 0) for rows in results.values())
    return [name, *(f"{a:.2f} / {b:.2f}" for a, b, _ in (ours, theirs)), f"{ours[2] / theirs[2]:.3f}"]


def main():
    iso.register(*iso.simulate_study(shape=(96, 128), animals=1).study.images[:2])  # compile
    with threadpool_limits(1):
        rows = [
            compare("Simulated, noisy, 646 x 861", simulated_pairs(FULL_SIZE, (1, 2))),
            compare("Simulated, noisy, 256 x 384", simulated_pairs((256, 384), (1, 2, 3, 4))),
            compare("Real leukaemia gels, 512 x 512", real_pairs()),
        ]
    print("Median / 95th percentile of the error at spots in pixels, averaged over pairs\n")
    print_table(["Gels", "napari-isofmm", "SimpleITK", "CPU time, ours / SimpleITK's"], rows)


if __name__ == "__main__":
    with checked("alignment"):
        main()
