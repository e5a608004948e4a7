"""Whether the group tests find a strong effect: a covariate that follows one voxel closely."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import print_table, rate, shared_folder
from benchmarks.st_studies import LEVEL, load, noise

CORRELATION, SUBJECTS = 0.95, 30
PEAK = -52, 24, 22


def found(pool, seed, flips=99):
    """Whether TFCE and the maximum find the voxel, in distinct maps of a pool."""
    generator = np.random.default_rng([4, seed])
    maps = pool.values[generator.permutation(len(pool.values))[:SUBJECTS], -1]
    voxel = generator.integers(maps.shape[1])
    columns = np.column_stack([np.ones(SUBJECTS), maps[:, voxel], generator.normal(size=SUBJECTS)])
    score = np.linalg.qr(columns)[0] @ [0, CORRELATION, np.sqrt(1 - CORRELATION**2)]
    result = pool.fit(maps, None, score).test(None, flips, seed, covariate=0, domain=pool.domain)
    return result.voxels.loc[voxel, ["p_tfce", "p_fwe"]].to_numpy(float) <= LEVEL


def rvlpfc(flips=999):
    """The voxels of `emotion`'s test of that covariate, and the one at the peak."""
    data = load("emotion")
    score = pd.read_csv(shared_folder() / "data/emotion/participants.tsv", sep="\t").rvlpfc
    fit = data.fit(data.values, None, score)
    voxels = fit.test(None, flips, covariate=0, domain=data.domain).voxels
    return voxels, voxels.iloc[np.linalg.norm(data.domain.coordinates - PEAK, axis=1).argmin()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    seeds = range(parser.parse_args().studies)
    pools = {f"{name}, ball": noise(name) for name in ("retest", "pain", "fdg")}
    pools |= {f"{name}, whole": load(name) for name in ("pain", "emotion")}
    rows = (
        [name, *map(rate, np.transpose([found(pool, seed) for seed in seeds]))]
        for name, pool in pools.items()
    )
    print_table(["maps", "TFCE", "voxel FWE"], rows)
    voxels, peak = rvlpfc()
    print(f"rvlpfc: {(voxels.p_tfce <= LEVEL).sum():,} voxels by TFCE. At {PEAK}:")
    print(peak[["statistic", "p", "p_fwe", "p_tfce"]].to_string())


if __name__ == "__main__":
    main()
