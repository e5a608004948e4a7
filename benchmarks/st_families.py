"""How often a null study with ten tests announces anything, with and without their correction.

Two groups of 12, two visits and three covariates give the ten tests. Subjects are drawn from pools
of real noise, as in `st_errors`.
"""

import argparse
import warnings

import numpy as np

from benchmarks.common import print_table, rate
from benchmarks.st_studies import LEVEL, noise
from bids_spatial.errors import AnalysisWarning

SUBJECTS = 24


def announces(pool, seed, flips):
    """Whether any test passes alone, and whether any survives the correction across them."""
    generator = np.random.default_rng([2, seed])
    covariates = {
        "age": generator.normal(40, 10, SUBJECTS),
        "score": generator.gamma(4, size=SUBJECTS),
        "sex": generator.permutation(["F", "M"] * (SUBJECTS // 2)),
    }
    fit = pool.fit(pool.draw(generator, SUBJECTS), np.arange(SUBJECTS) % 2, covariates)
    table = fit.test_all(n_permutations=flips, seed=seed, domain=pool.domain).table
    assert len(table) == 10
    return table.p.min() <= LEVEL, table.p_adjusted.min() <= LEVEL


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--flips", type=int, default=199, help="fewer cannot pass the correction")
    parser.add_argument("--noise", nargs="+", default=["retest", "pain", "fdg"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", AnalysisWarning)

    def rates(source):
        found = [announces(noise(source), seed, given.flips) for seed in range(given.studies)]
        return [source, *map(rate, np.array(found, float).T)]

    print_table(["noise", "some test passes alone", "some test survives"], map(rates, given.noise))


if __name__ == "__main__":
    main()
