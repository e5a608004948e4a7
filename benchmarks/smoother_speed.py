"""Each smoother's default fit beside CWAS's, on one mask. Joint smoothers get two maps."""

import numpy as np

from benchmarks.common import print_table
from benchmarks.smoother_entries import DEFAULTS, compile_kernels, on_two_runs
from bids_spatial.smoothers import SMOOTHERS
from tests.support.phantoms import ball_phantom, with_noise

NAMES = [name for name in DEFAULTS if not SMOOTHERS[name].own_workflow]


def main():
    phantom = ball_phantom(0)
    generators = map(np.random.default_rng, (1, 2))
    runs = np.stack([with_noise(phantom.truth / np.sqrt(2), 1, rng).z for rng in generators])
    compile_kernels(NAMES)
    cwas = np.median([on_two_runs("cwas", runs, phantom.mask, seed).seconds for seed in range(5)])
    rows = []
    for name in (name for name in NAMES if name != "cwas"):
        trial = on_two_runs(name, runs, phantom.mask)
        sweeps = trial.fit.convergence.sweeps if trial.fit.convergence else ""
        ratio = f"{trial.seconds / cwas:.1f}"
        rows.append(
            [name, f"{trial.seconds:.2f}", ratio, sweeps, "yes" if trial.converged else "no"]
        )
    print(f"{phantom.mask.sum():,} voxels; CWAS takes {cwas:.2f} CPU seconds (median of 5 seeds)\n")
    print_table(["smoother", "CPU seconds", "times CWAS", "sweeps", "converged"], rows)


if __name__ == "__main__":
    main()
