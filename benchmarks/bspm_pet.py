"""PET-like simulations of the paper's design: 40 training and 33 test subjects, 39 regions."""

import numpy as np
import pandas as pd

from benchmarks.bspm_common import print_scores, score
from benchmarks.common import print_table, rate
from bids_spatial import fit_bspm
from bids_spatial.geometry.regions import Partition
from tests.support.paired_studies import compact_regions, from_bspm, pet_like

STUDIES = 10


def plain_correlations(study, subjects):
    """Those of the regional means, less the covariates, in the order of the model's table."""
    means = Partition.of(study.regions).means(study.maps[:subjects].astype(float))
    design = np.column_stack([np.ones(subjects), study.covariates[:subjects]])
    residuals = [x - design @ np.linalg.lstsq(design, x)[0] for x in means.transpose(1, 0, 2)]
    return np.concatenate([np.corrcoef(x.T)[np.triu_indices(x.shape[1], 1)] for x in residuals])


def correlations_without_smooth_noise(mask, regions):
    """With white noise alone, regional means show the planted offsets almost undiluted."""
    for seed in range(STUDIES):
        study = from_bspm(mask, regions, np.tile(9 * np.eye(2), (39, 1, 1)), subjects=40, seed=seed)
        yield beside_truth(
            fit_bspm(study.maps, mask, regions, study.covariates, voxel_size=3), study
        )


def beside_truth(model, study):
    pairs = model.correlations()
    pairs["truth"] = study.correlation[pairs["region_a"] - 1, pairs["region_b"] - 1]
    pairs["inside"] = pairs["truth"].between(pairs["lower"], pairs["upper"])
    return pairs.assign(plain=plain_correlations(study, model.n_subjects))


def print_correlations(studies):
    rows = []
    for noise, found in studies.items():
        for truth, x in pd.concat(found, keys=range(STUDIES)).groupby("truth"):
            figures = (x["plain"].mean(), x["correlation"].mean(), x["correlation"].std())
            inside = rate(list(x["inside"].groupby(level=0).mean()))
            rows.append([noise, f"{truth:.1f}", *(f"{value:.3f}" for value in figures), inside])
    header = ["noise", "planted", "between regional means", "BSPM", "sd", "in the 95% interval"]
    print_table(header, rows)


def main():
    mask, regions = compact_regions((26, 30, 24), 39)
    tables, found, wins = [], [], 0
    for seed in range(STUDIES):
        study = pet_like(mask, regions, subjects=73, seed=seed)
        board = score(study.maps, mask, regions, [np.arange(40, 73)], study.covariates)
        tables.append(board.table())
        wins += tables[-1].set_index("predictor")["rmse"].idxmin() == "bspm"
        model = fit_bspm(study.maps[:40], mask, regions, study.covariates[:40], voxel_size=3)
        found.append(beside_truth(model, study))
    print(f"Means of {STUDIES} studies of {mask.sum():,} voxels; bspm is best in {wins}.\n")
    means = pd.concat(tables).groupby("predictor").mean()
    print_scores(means.sort_values("stpmse").reset_index())
    white = list(correlations_without_smooth_noise(mask, regions))
    print_correlations({"smooth": found, "white": white})


if __name__ == "__main__":
    main()
