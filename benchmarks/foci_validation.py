"""The foci model: its sampler against the prior, the thesis's synthetic study, and phantoms.

Name studies to run only those: sampler, thesis, phantoms.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import bids_spatial as bs
from benchmarks.common import print_table
from bids_spatial.errors import AnalysisWarning
from tests.oracles import foci as oracle
from tests.support.phantoms import bell_phantom, thesis_phantom
from tests.support.small_foci_model import FEATURES, Small, uniformity

# Section 8.1, in voxels.
THESIS = {
    "voxel_size": 1,
    "radius": 3,
    "daughters": 4,
    "spread": 4,
    "separation": 6,
    "inhibition": np.inf,
    "count_prior": "uniform",
    "height_sd": 6,
}


def sampler(draws=20_000, studies=3000):
    small, rng = Small(), np.random.default_rng(0)
    patterns = list(small.prior_patterns(draws, rng))
    counts = np.bincount([len(pattern) for pattern in patterns]) / draws
    share = np.mean([np.mean([small.region[tuple(c[0][0])] for c in p]) for p in patterns if p])
    daughters = np.bincount([len(c) - 1 for pattern in patterns for c in pattern])
    harmonic = 1 / np.arange(1, 6)
    rows = [
        ("Pr(0 to 4 foci)", harmonic / harmonic.sum(), counts),
        ("share of centres in the region", [0.6], [share]),
        ("Pr(0 to 4 daughters)", stats.poisson.pmf(range(5), 1.5), daughters[:5] / daughters.sum()),
    ]
    print_table(
        ["likelihood off", "prior", f"{draws:,} draws"],
        [[name, *(" ".join(f"{p:.3f}" for p in side) for side in sides)] for name, *sides in rows],
    )
    values = [f"{p:.2g}" for p in uniformity(small.ranks(studies, rng, iterations=3000))]
    print_table([f"ranks in {studies:,} studies", *FEATURES], [["p of uniformity", *values]])


def mean_and_error(values):
    return f"{np.mean(values):.3f} ± {stats.sem(values):.3f}"


def concentration(mean, variance, truth):
    """I_c of equation 8.6."""
    return np.sqrt(np.mean((mean - truth) ** 2 + variance))


def spurious(fit, truth):
    likely = fit.foci[fit.foci["probability"] > 0.5]
    return np.sum(truth[tuple(likely[["i", "j", "k"]].to_numpy().round().astype(int).T)] == 0)


def thesis(studies=10):
    indices, found = {}, {}
    for seed in range(studies):
        phantom = thesis_phantom(seed)
        z, mask, truth = phantom.z, phantom.mask, phantom.truth
        fits = {
            "A: cluster, 0 to 10": bs.smooth(
                z, mask, "foci", max_count=10, noise="published", **THESIS, voxel_size=3
            ),
            "B: cluster, 0 to 5": bs.smooth(
                z, mask, "foci", max_count=5, noise="published", **THESIS, voxel_size=3
            ),
            "A, independent noise": bs.smooth(
                z, mask, "foci", max_count=10, noise="independent", **THESIS, voxel_size=3
            ),
        }
        noise, rng = fits["A: cluster, 0 to 10"]._estimate.noise, np.random.default_rng(seed)
        for name, fit in fits.items():
            indices.setdefault(name, []).append(concentration(fit.mean, fit.sd**2, truth))
            found.setdefault(name, []).append((fit.parameters["count"], spurious(fit, truth)))
        for letter, gamma in (("C", 1), ("D", 2)):
            moments = oracle.absolute_difference_moments(
                z, mask, noise.interaction, noise.precision, gamma, rng, sweeps=1200
            )
            name = f"{letter}: absolute difference, {gamma}"
            indices.setdefault(name, []).append(concentration(*moments, truth[mask]))
            fit = bs.smooth(z, mask, "laplace", strength=gamma, noise_variance=1)
            name = f"{letter}, independent noise (`laplace`)"
            indices.setdefault(name, []).append(concentration(fit.mean, fit.sd**2, truth))
    print_table(
        [f"posterior ({studies} maps)", "I_c", "mean count", "spurious foci"],
        [
            [
                name,
                mean_and_error(values),
                *(np.mean(found[name], 0).round(2) if name in found else "--"),
            ]
            for name, values in indices.items()
        ],
    )
    gaps = np.subtract(indices["A: cluster, 0 to 10"], indices["B: cluster, 0 to 5"])
    print(f"A - B: {mean_and_error(gaps)}; B is lower in {np.sum(gaps > 0)} maps.\n")


def phantoms(studies=4):
    rows = []
    for correlation in (0, 0.2):
        ratios, counts, converged = [], [], 0
        for seed in range(studies):
            phantom = bell_phantom(seed, correlation)
            fits = [
                bs.smooth(phantom.z, phantom.mask, method, voxel_size=3)
                for method in ("foci", "gaussian")
            ]
            ours, theirs = (np.linalg.norm(fit.mean - phantom.truth) for fit in fits)
            ratios.append(ours / theirs)
            counts.append(np.sum(fits[0].foci["probability"] > 0.5))
            converged += fits[0].convergence.converged
        spread = f"{np.mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        rows.append([correlation, spread, f"{min(counts)} to {max(counts)}", converged])
    header = ["RMSE over a 2-voxel Gaussian's", "likely foci, of 4", f"converged, of {studies}"]
    print_table(["neighbour correlation", *header], rows)


def main():
    warnings.simplefilter("ignore", AnalysisWarning)
    studies = {"sampler": sampler, "thesis": thesis, "phantoms": phantoms}
    for name in sys.argv[1:] or studies:
        studies[name]()


if __name__ == "__main__":
    main()
