"""One subject's result on a real resting run: made-up conditions, and patches in a sulcus.

The argument is the number of designs of each kind (default: 100).
"""

import sys
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import sparse, stats
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from benchmarks.common import print_table, rate
from benchmarks.surface_data import REPETITION_TIME, resting_run
from bids_spatial.inference.activation import NULL_MAPS
from bids_spatial.inference.contrast import detect_with_residuals
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.fit import fit_run

HEIGHTS = 3.5, 4.2, 5.0, 8.0  # in standard errors
RADIUS, NEAR = 10.0, 8.0  # mm: of a patch along the cortex, and to the other bank through space


def made_up(kind, motion, rng):
    """A design of one condition, in its first column: blocks of 12 to 24 s, or brief events."""
    times = REPETITION_TIME * np.arange(len(motion))
    if kind == "blocks":
        duration = rng.uniform(12, 24)
        onsets = np.arange(rng.uniform(0, 2 * duration), times[-1], 2 * duration)
    else:
        duration, onsets = 1.0, np.cumsum(rng.uniform(4, 16, len(times)))
    events = {"onset": onsets[onsets < times[-1] - 10], "duration": duration, "trial_type": "a"}
    table = make_first_level_design_matrix(times, pd.DataFrame(events), add_regs=motion)
    return RunDesign(table.to_numpy(), tuple(table.columns), np.ones(len(times), bool))


def planted(run, null, domain, patch, height):
    """Give the vertices that we find, and that FDR on the same z finds.

    An effect of the contrast's own regressor changes no residual, so it is added to the estimate.
    """
    added = height * np.sqrt(run.estimate(0).variance) * patch
    estimate = replace(run, effect=run.effect + added).estimate(0)
    plain = stats.false_discovery_control(2 * stats.norm.sf(np.abs(estimate.z))) <= 0.05
    return detect_with_residuals(estimate.t, run.dof, null, domain).classes() > 0, plain


class Sulci:
    """Draws a patch on one bank of a sulcus, with the vertices that face it across the gap."""

    def __init__(self, domain):
        self.points, (first, second) = domain.coordinates, domain.graph().edges.T
        lengths = np.linalg.norm(self.points[first] - self.points[second], axis=1)
        self.paths = sparse.csr_array((lengths, (first, second)), (domain.size,) * 2)
        self.side, normals = domain.grid.part[domain.mask], []
        for each in domain.cortices:
            a, b, c = each.mesh.points[each.mesh.triangles.T]
            sums = np.zeros(each.mesh.points.shape)
            np.add.at(sums, each.mesh.triangles, np.cross(b - a, c - a)[:, None])
            normals.append(sums[each.vertices])
        self.normals = np.vstack(normals)

    def draw(self, rng):
        while True:
            centre = rng.integers(len(self.points))
            patch = csgraph.dijkstra(self.paths, False, centre, limit=RADIUS) <= RADIUS
            own = np.flatnonzero(patch)
            along = csgraph.dijkstra(self.paths, False, own, limit=50, min_only=True)
            across, nearest = KDTree(self.points[own]).query(self.points)
            offsets = self.points - self.points[own[nearest]]
            outside = np.sum(offsets * self.normals[own[nearest]], axis=1) > 0
            bank = (
                outside & (across < NEAR) & (along > 2 * across) & (self.side == self.side[centre])
            )
            if bank.sum() >= patch.sum() / 2:
                return patch, bank


def main(count=100):
    warnings.filterwarnings("ignore", "The series were low-pass")  # as this run was
    series, domain, motion = resting_run()
    rng, sulci, nulls, scores = np.random.default_rng(0), Sulci(domain), [], defaultdict(list)
    for kind in ("blocks", "events"):
        outcomes = []
        for number in range(count):
            design = made_up(kind, motion, rng)
            contrast = np.eye(1, len(design.names))
            run = fit_run(series.copy(), design, contrast, domain, REPETITION_TIME, percent=False)
            z, null = run.estimate(0).z, run.null(0, NULL_MAPS, rng)
            tests = detect_with_residuals(run.estimate(0).t, run.dof, null, domain)
            outcomes.append((np.mean(abs(z) > 1.96), tests.signs().any(), min(tests.p_fwe) <= 0.05))
            patch, bank = sulci.draw(rng)
            for height in HEIGHTS if number < count // 5 else ():
                found, plain = planted(run, null, domain, patch, height)
                dice = [2 * np.sum(f & patch) / (f.sum() + patch.sum()) for f in (found, plain)]
                false = np.sum(found & ~patch) / max(found.sum(), 1)
                scores[height].append((*dice, false, found[bank].mean()))
        nulls.append((kind, *map(rate, zip(*outcomes, strict=True))))
    print_table(("design", "abs(z) > 1.96", "any headline vertex", "any family-wise vertex"), nulls)
    rows = [(height, *map(rate, np.transpose(each))) for height, each in scores.items()]
    print_table(("height", "Dice", "Dice of plain FDR", "false share", "other bank flagged"), rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
