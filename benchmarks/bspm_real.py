"""Prediction, and the test of one person's change, on real second visits and on the pain data."""

import sys

import numpy as np
from scipy.spatial import KDTree

from benchmarks.bspm_common import real_pairs
from benchmarks.common import print_table, rate, shared_folder
from bids_spatial.design.coding import Design
from bids_spatial.models.prediction.fitting import fit_folds, split
from bids_spatial.models.prediction.sample import Sample
from bids_spatial.models.prediction.sampler.layout import Layout
from bids_spatial.models.prediction.scores import Scoreboard

BALLS = 3  # for each subject and split
SPLITS = {"fingerseq": 5, "nback": 5, "pain": 2}


def study(maps, domain, layout, parts):
    """Give a row of accuracy and a row of the test's error and power, over left-out subjects."""
    sample = Sample(maps, np.arange(len(maps)), np.empty((len(maps), 2, 0)))
    rng, tree, board = np.random.default_rng(1), KDTree(domain.coordinates), Scoreboard()
    balls = tree.query_ball_point(tree.data[rng.choice(domain.size, 2000)], 12)
    outcomes = [[] for _ in maps]
    for fold in fit_folds(sample, layout, Design.additive({}), parts):
        for row in fold.left_out[:15]:
            (baseline, observed), design = maps[row], sample.design[row]
            predictions = fold.predict(baseline, design)
            board.add(observed, predictions)
            error = observed - predictions["bspm"].mean
            change = fold.detect_change(baseline, error, design)
            # Not the interval's width over 3.92, which Student's tails make larger.
            sd = np.divide(error, change.z, out=np.zeros(domain.size), where=change.z != 0)
            found = []
            for number in rng.choice(len(balls), BALLS):
                ball = np.isin(np.arange(domain.size), balls[number])
                shapes = (-1.0 * ball, 1.0 * ball, domain.smooth(-1.0 * ball, 8))
                tests = (fold.detect_change(baseline, error + 4 * sd * x, design) for x in shapes)
                found.append([test.p_fwe[ball].min() <= 0.05 for test in tests])
            natural = max(abs(change.z[ball].mean()) for ball in balls) >= 4
            outcomes[row].append([change.p_fwe.min() <= 0.05, *np.mean(found, axis=0), natural])
    table = board.table().set_index("predictor")
    ratios = table["rmse"][["bspm", "bspm_published", "bhm", "mean"]] / table["rmse"]["regression"]
    coverage = table["coverage"][["bspm", "bspm_published"]]
    by_subject = np.array([np.mean(own, axis=0) for own in outcomes if own])
    accuracy = [*(f"{x:.3f}" for x in ratios), *(f"{x:.1%}" for x in coverage)]
    return accuracy, [rate(column) for column in by_subject.T]


def main():
    accuracy, tests = [], []
    for name in sys.argv[1:] or SPLITS:
        maps, domain, regions = real_pairs(shared_folder(), name)
        n, layout = len(maps), Layout.build(domain, regions)
        folds = [part for seed in range(SPLITS[name]) for part in split(n, 5, seed)]
        few = [np.random.default_rng(seed).permutation(n)[10:] for seed in range(8)]
        for training, pairs, parts in (
            ("5 folds", maps, folds),
            ("10 subjects", maps, few),
            ("5 folds, reversed", maps[:, ::-1], folds),
        ):
            first, second = study(pairs, domain, layout, parts)
            accuracy.append([name, training, *first])
            tests.append([name, training, *second])
    names = ["RMSE: bspm", "published", "bhm", "mean", "coverage: bspm", "published"]
    print_table(["data", "training", *names], accuracy)
    names = ["ordinary subjects flagged", "loss found", "gain", "blurred loss", "ball unplanted"]
    print_table(["data", "training", *names], tests)


if __name__ == "__main__":
    main()
