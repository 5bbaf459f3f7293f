"""Make the pictures in docs/images again, by driving the workbench in a real window. All the gels are simulated.

python -m docs.make_pictures             # under `xvfb-run -s "-screen 0 1600x1000x24"` where there is no display
python -m docs.make_pictures workbench   # or `troubles`, which needs no display

The picture of the report needs `chromium` on the PATH.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

import napari_isofmm as iso
from docs.trouble_pictures import draw_gallery
from tests.plugin.user import open_step, pause, press, settle, wait_until

IMAGES = Path(__file__).parent / "images"
WINDOW, REPORT_WINDOW = (1366, 768), (1030, 900)
LAYER_PANEL = 334  # pixels at the left, cut from the tutorial's pictures


def photograph(panel, name, left=LAYER_PANEL):
    settle(panel)
    pause(300)
    picture = Image.fromarray(panel.viewer.window.screenshot(flash=False)[:, left:, :3])
    picture = picture.quantize(256, Image.Quantize.FASTOCTREE) if left else picture  # the README's keeps its greys
    picture.save(IMAGES / f"{name}.png", optimize=True)


def photograph_report(analysis, folder):
    iso.export(analysis, folder)
    path = IMAGES / "report.png"
    browser = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", f"--user-data-dir={folder / 'browser'}"]
    view = ["--window-size={},{}".format(*REPORT_WINDOW), f"--screenshot={path}", (folder / "report.html").as_uri()]
    subprocess.run([*browser, *view], check=True, capture_output=True)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def dirt(shape, strongest, rng):
    """Thirty specks, and a blot."""
    specks = np.zeros(shape)
    specks[tuple(rng.integers(0, shape, (30, 2)).T)] = strongest
    from_blot = np.linalg.norm(np.indices(shape) - rng.uniform(30, np.subtract(shape, 30))[:, None, None], axis=0)
    return ndimage.gaussian_filter(specks, 0.7) + 0.15 * strongest * np.exp(-((from_blot / 10) ** 4))


def write_bent_scans(folder):
    """The sample study as a scanner would give it: dark on light, shifted, bent and dirty, at 0.3 mm a pixel."""
    study, rng = iso.simulate_study().study, np.random.default_rng(1)
    for name, image in zip(study.names, study.images, strict=True):
        bend = ndimage.zoom(rng.normal(0, 2.5, (2, 3, 3)), (1, *np.divide(study.shape, 3)), mode="nearest")
        bent = ndimage.map_coordinates(
            image, np.indices(study.shape) + bend + rng.uniform(-6, 6, (2, 1, 1)), mode="nearest"
        )
        scan = 65535 - (bent + dirt(study.shape, np.ptp(bent), rng)).clip(0, 65535).astype(np.uint16)
        tifffile.imwrite(folder / name, scan, resolution=(10 / 0.3,) * 2, resolutionunit="CENTIMETER")
    study.samples.to_csv(folder / "samples.csv", index=False)


def tutorial(panel, folder):
    write_bent_scans(folder)
    panel.load.open(folder / "samples.csv")
    photograph(panel, "load")
    press(panel, panel.run_all_button)
    results = panel.results
    photograph(panel, "results")
    photograph(panel, "workbench", left=0)
    results.table.selectRow(len(results.table.frame) - 1)  # only a change of row zooms in
    results.table.selectRow(int(np.argmax(results.table.frame["location"] == "in a spot's tail")))
    results.tabs.setCurrentIndex(1)
    photograph(panel, "region")
    results.tabs.setCurrentIndex(2)
    press(panel, results.view.buttons["All four"])
    photograph(panel, "four-panels")
    press(panel, results.view.buttons["Regions"])
    results.tabs.setCurrentIndex(0)
    press(panel, open_step(panel, "Align").view.buttons["After"])
    photograph(panel, "align")
    open_step(panel, "Prepare")
    photograph(panel, "prepare")
    panel.viewer.theme = "light"
    open_step(panel, "Model")
    photograph(panel, "model")
    panel.viewer.theme = "dark"
    photograph_report(panel.driver.analysis, folder / "results")
    review(panel)
    open_step(panel, "Export").destination.line_edit.value = "~/gels/results"
    photograph(panel, "export")
    more_methods(panel)
    swapped_labels(panel)


def review(panel):
    results = open_step(panel, "Results")
    results.table.selectRow(0)
    for verdict in (results.verdicts.accept, results.verdicts.accept, results.verdicts.reject):
        press(panel, verdict)
    photograph(panel, "review")


def more_methods(panel):
    open_step(panel, "Results")
    dock, methods = panel.viewer.window.add_plugin_dock_widget("napari-isofmm", "More methods")
    pause(300)
    press(panel, methods.run_button)
    wait_until(lambda: not methods.bar.busy)
    pause(1500)  # for its figures
    photograph(panel, "more-methods")
    panel.viewer.window.remove_dock_widget(dock)


def swapped_labels(panel):
    sheet = panel.driver.analysis.loaded.samples.copy()
    for animal, group in {"mouse02": "treated", "mouse11": "control"}.items():
        sheet.loc[sheet["animal"] == animal, "group"] = group
    panel.driver.change(samples=sheet, picks=())
    settle(panel)
    press(panel, panel.run_all_button)
    open_step(panel, "Results")
    photograph(panel, "concern")


def photograph_workbench():
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NAPARI_CONFIG"] = str(Path(scratch) / "napari.yaml")  # default settings, and the user's untouched
        import napari

        from napari_isofmm.plugin.dock.menus import open_workbench

        viewer = napari.Viewer()
        viewer.window.resize(*WINDOW)
        panel = open_workbench(viewer)
        pause(300)
        folder = Path(scratch) / "scans"
        folder.mkdir()
        tutorial(panel, folder)
        viewer.close()


def main():
    sets = {"workbench": photograph_workbench, "troubles": lambda: draw_gallery(IMAGES / "troubles")}
    parser = argparse.ArgumentParser(description="Make the manual's pictures.")
    parser.add_argument("only", nargs="?", choices=sets)
    only = parser.parse_args().only
    for name in [only] if only else sets:
        sets[name]()


if __name__ == "__main__":
    main()
