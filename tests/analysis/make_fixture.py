"""Write the small saved analyses, and the list of stored fields, that the compatibility tests read.

Run ``python tests/analysis/make_fixture.py`` after changing a format that is not released yet. Released ones stay.
"""

import json
from pathlib import Path

import napari_isofmm as iso
from napari_isofmm.analysis.storage.schema import SCHEMA
from napari_isofmm.io.archive import VERSION

HERE = Path(__file__).parent
METHODS = {"calibrated": {}, "mcmc": {"coefficients": 150, "burn_in": 100, "draws": 100, "thin": 1}}


def main():
    study = iso.simulate_study(shape=(32, 40), animals=3, effect=1.5, seed=3).study
    for method, options in METHODS.items():
        analysis = iso.analyze(
            study, align=method == "calibrated", method=method, pi_markers=[(0, 4), (39, 7)], **options
        )
        analysis.save(HERE / f"format{VERSION}-{method}.isofmm")
    lines = [f"{json.dumps(name)}: {json.dumps(list(each.attributes))}" for name, each in SCHEMA.items()]
    (HERE / f"format{VERSION}-fields.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
