"""The default method on 53 gels of 646 x 861, beside a mixed model per pixel in statsmodels."""

import warnings

import numpy as np

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.common import FULL_SIZE, best_time, peak_memory, print_table, unit_w

MODEL, CONTRAST = "group + (1 | animal)", "control - long"
PEER_PIXELS = 40


def peer_seconds_per_pixel(study):
    import statsmodels.formula.api as smf

    pixels = np.random.default_rng(0).choice(study.images[0].size, PEER_PIXELS, replace=False)

    def fit_each():
        for values in study.images.reshape(len(study), -1).T[pixels]:
            smf.mixedlm("y ~ group", study.samples.assign(y=values.astype(float)), groups="animal").fit()

    with warnings.catch_warnings(record=True):
        return best_time(fit_each, repeats=1) / PEER_PIXELS


def main():
    w = unit_w()
    simulated = studies.make("paper", 1, FULL_SIZE)
    study = iso.Study(simulated.log_images(), simulated.samples)
    del simulated

    def whole(formula=MODEL, data=study):
        return iso.fit(data, formula).contrast(CONTRAST).regions()

    whole()
    times = {"Fit, contrast and regions": best_time(whole, repeats=5)}
    memory = peak_memory()
    model = iso.fit(study, MODEL)
    contrast = model.contrast(CONTRAST)
    times["A new contrast, with its regions"] = best_time(lambda: model.contrast("short - long").regions())
    sizes = iter((1.3, 1.4, 1.6))  # a repeated one would be answered from the cache
    times["A new fold change"] = best_time(lambda: contrast.regions(next(sizes), 0.05))
    batches = iso.Study(study.images, study.samples.assign(batch=np.arange(len(study)) % 6))
    times["With a second, crossed random factor"] = best_time(lambda: whole(MODEL + " + (1 | batch)", batches), 2)
    times[f"statsmodels, one core, extrapolated from {PEER_PIXELS} pixels"] = (
        peer_seconds_per_pixel(study) * study.images[0].size
    )
    print_table(["Job", "W", "Seconds"], [(job, f"{t / w:,.2f}", f"{t:,.2f}") for job, t in times.items()])
    print(f"W = {w:.2f} s. Peak memory of the process through the first job, simulation included: {memory:.2f} GB.\n")


if __name__ == "__main__":
    main()
