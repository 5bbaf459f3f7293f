"""The 2011 paper's sampling protocol on 53 simulated gels of 646 x 861, beside a plain scalar sampler.

Run ``python -m benchmarks.mcmc``; add ``--uncompressed`` to sample all coefficients too, which takes minutes.
"""

import argparse
import time

import numpy as np

import napari_isofmm as iso
from benchmarks import plain_sampler, studies
from benchmarks.common import FULL_SIZE, peak_memory, print_table, unit_w
from napari_isofmm.blocks import thread_count
from napari_isofmm.inference.mcmc.posterior import BURN_IN, DRAWS, THIN

MODEL, CONTRAST = "group + (1 | animal)", "control - long"
COEFFICIENTS = 10_634
DELTAS = [float(delta) for delta in np.log2([1.25, 1.5, 2])]


def timed(function):
    """Return the result, and the wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    return result, np.array([time.perf_counter() - wall, time.process_time() - cpu])


def protocol(study, **options):
    model, fitting = timed(lambda: iso.fit(study, MODEL, method="mcmc", **options))
    contrast, inverting = timed(lambda: model.contrast(CONTRAST))
    _, flagging = timed(contrast.regions)
    return model.posterior, contrast, fitting, inverting + flagging


def plain_protocol(posterior, weights):
    sample, sampling = timed(lambda: plain_sampler.sample(posterior.targets, weights, BURN_IN, DRAWS, THIN))
    plain, inverting = timed(lambda: plain_sampler.summarise(sample, posterior.kept, FULL_SIZE, DELTAS))
    return plain, sampling, inverting


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uncompressed", action="store_true")
    uncompressed = parser.parse_args(arguments).uncompressed

    simulated = studies.make("paper", 1, FULL_SIZE)
    study = iso.Study(simulated.log_images().astype(np.float32), simulated.samples)
    del simulated
    posterior, contrast, *_ = protocol(study, coefficients=200, burn_in=1, draws=4)  # compiles both samplers
    weights = contrast.comparison.weights
    plain_sampler.sample(posterior.targets, weights, 1, 1, 1)
    del posterior, contrast
    w = unit_w()

    def row(name, first, second, memory=""):
        wall, cpu = (first + second) / w
        return name, f"{first[0] / w:.1f}", f"{second[0] / w:.1f}", f"{wall:.1f}", f"{cpu:.1f}", memory

    runs = [protocol(study, coefficients=COEFFICIENTS)[2:] for _ in range(2)]
    posterior, contrast, *last = protocol(study, coefficients=COEFFICIENTS)
    ours = min([*runs, last], key=lambda times: sum(times)[0])  # the best of three, as W is
    rows = [row(f"{COEFFICIENTS:,} coefficients", *ours, f"{peak_memory():.2f}")]
    plain, sampling, inverting = plain_protocol(posterior, weights)
    rows.append(row("The same, plain scalar sampler and PyWavelets", sampling, inverting))
    difference = np.sqrt(np.mean(((plain[0] - contrast.mean) / contrast.sd) ** 2))
    spread = np.median(np.sqrt(plain[1] - plain[0] ** 2) / contrast.sd)
    del posterior, contrast
    if uncompressed:
        posterior, _, *times = protocol(study)
        rows.append(row(f"All {len(posterior.kept):,} coefficients", *times, f"{peak_memory():.2f}"))

    print(f"W = {w:.2f} s; {thread_count()} threads; burn-in {BURN_IN:,}, then {DRAWS:,} draws thinned by {THIN}.\n")
    print_table(["Sampler", "Fit (W)", "Contrast (W)", "Total (W)", "CPU time (W)", "Peak memory (GB)"], rows)
    wall, cpu = (sampling + inverting) / sum(ours)
    print(
        f"The plain sampler takes {wall:.1f} times as long ({cpu:.1f} times the CPU time). The two posterior means "
        f"differ by {difference:.3f} standard deviations, where Monte Carlo error alone gives "
        f"{np.sqrt(2 / DRAWS):.3f}, and the median ratio of their standard deviations is {spread:.3f}.\n"
    )


if __name__ == "__main__":
    main(None)
