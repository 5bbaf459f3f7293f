"""Rerun the benchmarks, each in its own process, and write their figures to benchmarks/figures/.

python -m benchmarks [NAME ...]
"""

import argparse
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent

SPEED = [
    "engine",
    "gel_steps",
    "loading",
    "whole_run",
    "workbench",
    "alignment",
    "sam_speed",
    "mcmc",
    "scale",
    "fine_scans",
]
ACCURACY = [
    "calibration",
    "preparation",
    "misplacement",
    "real_alignment",
    "warped_study",
    "protein_lists",
    "troubled_gels",
    "real_gels",
    "sound_gels",
    "spot_detection",
    "hidden_proteins",
    "false_alarms",
    "classification",
    "designs",
]
ARGUMENTS = {"mcmc": ["--uncompressed"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(SPEED + ACCURACY)}; all by default"
    )
    names = parser.parse_args().names or SPEED + ACCURACY
    if unknown := set(names) - {*SPEED, *ACCURACY}:
        parser.error(f"there is no benchmark called {', '.join(sorted(unknown))}")
    (FOLDER / "figures").mkdir(exist_ok=True)
    failed = []
    for name in names:
        print(f"## {name}\n", flush=True)
        command = [sys.executable, "-X", "utf8", "-m", f"benchmarks.{name}", *ARGUMENTS.get(name, [])]
        run = subprocess.run(command, cwd=FOLDER.parent, stdout=subprocess.PIPE, encoding="utf-8", check=False)
        print(run.stdout, flush=True)
        if run.returncode:
            failed.append(name)
        if run.stdout:
            (FOLDER / "figures" / f"{name}.md").write_text(run.stdout, encoding="utf-8")
    if failed:
        raise SystemExit(f"These did not finish, or missed a documented figure: {', '.join(failed)}")


if __name__ == "__main__":
    main()
