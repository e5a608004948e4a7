"""Recovery of Table 1 of Derado et al. (2013), and agreement with the literal sampler."""

import numpy as np

from benchmarks.bspm_common import TABLE_1
from benchmarks.common import print_table, rate
from bids_spatial import fit_bspm
from tests.oracles.prediction import compare_with_chain, tiny_problem
from tests.support.paired_studies import compact_regions, from_bspm

STUDIES = 10


def recover():
    mask, regions = compact_regions((26, 26, 26), 5)
    fits, inside = [], []
    for seed in range(STUDIES):
        study = from_bspm(mask, regions, TABLE_1, seed=seed)
        fits.append(fit_bspm(study.maps, mask, regions, study.covariates, voxel_size=3).posterior)
        inside.append(np.mean(abs(fits[-1].effects - study.effects) < 1.96 * fits[-1].effects_sd))
    noise, rho = np.mean([fit.noise for fit in fits], axis=0), np.array([fit.rho for fit in fits])
    rows = [
        [name, *(f"{z[j, k]:.2f} ({t[j, k]:.2f})" for z, t in zip(noise, TABLE_1, strict=True))]
        for name, j, k in (("Z11", 0, 0), ("Z22", 1, 1), ("Z12", 0, 1))
    ]
    print_table(["estimate (truth)", *(f"region {g}" for g in range(1, 6))], rows)
    print(f"rho (0.9): {rho.mean():.3f} ± {rho.std(ddof=1) / np.sqrt(STUDIES):.3f}\n")
    print(f"gamma within 1.96 sd of the truth: {rate(inside)}\n")
    names = list(fits[0].convergence["Rhat"])
    worst = [max(fit.convergence["Rhat"][name] for fit in fits) for name in names]
    print_table(["R-hat", *names], [[f"worst of {STUDIES}", *(f"{x:.3f}" for x in worst)]])


def agree():
    literal, blocked = compare_with_chain(*tiny_problem(12), cross_borders=False, sweeps=4000)
    gaps = [np.abs((blocked[key][0] - mean) / sd).max() for key, (mean, sd, _) in literal.items()]
    print_table(
        ["against the literal sampler", *literal], [["largest gap, sd", *np.round(gaps, 2)]]
    )


if __name__ == "__main__":
    recover()
    agree()
