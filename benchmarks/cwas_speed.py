"""CWAS beside a plain scalar numba sampler: one sweep, a default fit, and ten times the voxels."""

import time

import numba
import numpy as np

import bids_spatial as bs
from benchmarks.common import best_time, print_table, processor
from bids_spatial.geometry.volume import Lattice
from bids_spatial.models.smoothing.methods.cwas import CwasChain
from tests.oracles import cwas as oracle
from tests.support.phantoms import ball_phantom

THESIS_SWEEPS = 150_000
SHAPE = (48, 52, 36)


def new_chain(phantom):
    lattice = Lattice.from_mask(phantom.mask)
    data = phantom.z[phantom.mask][lattice.sweep_order.elements].astype(np.float32)
    return CwasChain(data, lattice, np.random.default_rng(0))


def main():
    phantom = ball_phantom(0, shape=SHAPE)
    large = ball_phantom(0, shape=tuple(round(n * 10 ** (1 / 3)) for n in SHAPE))
    values, graph = phantom.z[phantom.mask], oracle.neighbour_lists(phantom.mask)
    chain, large_chain, sweeps = new_chain(phantom), new_chain(large), []

    def fit():
        sweeps.append(bs.smooth(phantom.z, phantom.mask, seed=len(sweeps)).convergence.sweeps)

    jobs = {
        "plain": (lambda: oracle.sample(values, *graph, 60, 0, 0), 60),
        "sweep": (lambda: chain.advance(500), 500),
        "large": (lambda: large_chain.advance(30), 30 * large.mask.sum() / len(values)),
        "fit": (fit, 1),
    }
    oracle.sample(values, *graph, 1, 0, 0)
    chain.advance(2)
    # In turns, so that other work on the machine disturbs all alike.
    rounds = [
        [best_time(job, 1, time.process_time) / count for job, count in jobs.values()]
        for _ in range(5)
    ]
    plain, sweep, large_sweep, whole = np.transpose(rounds)
    each, scaled = 1e9 / len(values), plain * THESIS_SWEEPS

    def row(title, ours, theirs, unit):
        low, middle, high = np.quantile(theirs / ours, [0, 0.5, 1])
        times = (f"{np.median(seconds):,.1f} {unit}" for seconds in (ours, theirs))
        return [title, *times, f"{middle:.0f}x ({low:.0f} to {high:.0f})"]

    print(f"{processor()}; compiled for {numba.config.CPU_NAME or 'it'}; one core")
    print(f"{len(values):,} voxels; two chains of {np.median(sweeps):.0f} sweeps")
    rows = [
        row("a voxel's sweep", sweep * each, plain * each, "ns"),
        row("the same, ten times the voxels", large_sweep * each, plain * each, "ns"),
        row("default fit", whole, scaled, "s"),
    ]
    print_table(["job", "bids-spatial", "plain sampler", "ratio"], rows)


if __name__ == "__main__":
    main()
