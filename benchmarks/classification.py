"""Eight-fold accuracy on the pancreatic spectra, beside ridge logistic regression on the same folds."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import napari_isofmm as iso
from benchmarks.claims import checked
from benchmarks.common import SHARED, print_table

SEEDS = range(5)


def scores(study, seed):
    result = iso.cross_validate(study, "group", "group", seed=seed)
    search = GridSearchCV(
        LogisticRegression(max_iter=500), {"C": np.geomspace(1e-3, 1, 4)}, scoring="neg_log_loss", cv=4
    )
    labels = study.samples.group.to_numpy(str)
    ridge = cross_val_predict(
        make_pipeline(StandardScaler(), search), study.images, labels, cv=PredefinedSplit(result.predictions.fold)
    )
    shuffled = pd.DataFrame({"group": np.random.default_rng(seed).permutation(labels)})
    return {
        "Accuracy": result.accuracy,
        "Sensitivity": result.sensitivity,
        "Specificity": result.specificity,
        "Area under the ROC curve": result.auc,
        "Accuracy of ridge logistic regression": np.mean(ridge == labels),
        "Accuracy with shuffled labels": iso.cross_validate(
            iso.Study(study.images, shuffled), "group", "group"
        ).accuracy,
    }


def main():
    folder = SHARED / "data/pancreatic_spectra"
    study = iso.Study(np.load(folder / "spectra.npz")["log2_intensity"], pd.read_csv(folder / "design.csv"))
    table = pd.DataFrame(scores(study, seed) for seed in SEEDS)
    rows = [(name, f"{each.mean():.3f}", f"{each.min():.3f} to {each.max():.3f}") for name, each in table.items()]
    print_table(["Measure", f"Mean of {len(SEEDS)} splits", "Range"], rows)


if __name__ == "__main__":
    with checked("classification"):
        main()
