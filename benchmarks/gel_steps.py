"""Time and memory of the steps before the model: 53 warped gels, or with --large 24 gels of 3400 x 3200."""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import ndimage

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.common import FULL_SIZE, peak_memory, print_table, unit_w
from napari_isofmm.stacks import new_stack


def warped_study(count, shape, zoom):
    """Simulated gels, warped and then scanned `zoom` times more finely."""
    rng = np.random.default_rng(0)
    scans = studies.make("paper", 1, shape).scans[:count]
    images = new_stack(count, (zoom * shape[0], zoom * shape[1]))
    for index, scan in enumerate(scans):
        scan = studies.distort(scan, studies.smooth_field(shape, 8, rng))
        if zoom > 1:
            scan = ndimage.zoom(scan, zoom, order=1)
            scan += 20 * rng.standard_normal(scan.shape, np.float32)
        images[index] = scan
    return iso.Study(images, pd.DataFrame(index=range(count)))


def main(large=False):
    iso.pinnacle(iso.clean(iso.align(iso.simulate_study(shape=(192, 256), animals=2).study)).study)  # compile
    study = warped_study(24, (850, 800), 4) if large else warped_study(53, FULL_SIZE, 1)
    w, rows = unit_w(), []
    for step in (iso.align, iso.quality, iso.clean, iso.preprocess, iso.pinnacle):
        wall, cpu = time.perf_counter(), time.process_time()
        result = step(study)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        rows.append([step.__name__, f"{wall / w:.1f}", f"{cpu / w:.1f}", f"{peak_memory():.2f}"])
        study = result if step is iso.align else result.study if step is iso.clean else study
    print(f"{study}: {result}, radius {result.settings['radius']}; W = {w:.2f} s\n")
    print_table(["Step", "Time, W", "CPU time, W", "Peak memory so far, GB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    main(parser.parse_args().large)
