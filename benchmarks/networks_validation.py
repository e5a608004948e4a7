"""Error and power of the calibrated test of networks, at a level of 0.05.

python -m benchmarks.networks_validation [atlas] [arbitrary] [learned] [masks] [simulated] [grain]

Rates use 39 moves of the labels, which makes 0.05 an attainable level; `atlas` uses the default.
"""

import argparse
import functools

import nibabel as nib
import numpy as np

from benchmarks.common import print_table, rate, shared_folder
from bids_spatial import validate_networks
from bids_spatial.dataset.atlases.atlas import find_atlas, load_regions
from bids_spatial.geometry.volume import Volume
from bids_spatial.workflows.group.networks.analysis import atlas_networks
from tests.oracles import networks as made

MOVES = 39
WHOLE_BRAIN = ("pain", "emotion", "faces")
KINDS = ("compact", "scattered", "mirrored")
YEO = ("Vis", "SomMot", "DorsAttn", "SalVentAttn", "Limbic", "Cont", ("Default", "TempPar"))


@functools.cache
def load(name):
    """(subjects, features, voxels) maps, their domain, and Schaefer's 17 networks."""
    data = shared_folder() / "data"
    paths = sorted((data / name).glob("*/*.img" if name == "faces" else "sub-*/**/*statmap.nii*"))
    volumes = np.array([nib.load(path).get_fdata(dtype="f4").squeeze() for path in paths])
    mask = (np.isfinite(volumes) & (volumes != 0)).all(axis=0)
    domain = Volume.from_mask(mask, nib.load(paths[0]).affine)
    subjects = len({path.relative_to(data / name).parts[0] for path in paths})
    maps = np.ascontiguousarray(volumes[:, mask]).reshape(subjects, -1, domain.size)
    if name not in WHOLE_BRAIN:
        return maps, domain, None
    path = str(data / "atlases" / "schaefer100_dseg.nii.gz")
    regions = load_regions(path, domain, None)
    return maps, domain, atlas_networks(regions, find_atlas(path, None))


def within(name, keep):
    maps, domain, _ = load(name)
    return np.ascontiguousarray(maps[..., keep]), domain.subset(keep)


def test(maps, domain, labels=None, seed=0, moves=MOVES):
    return validate_networks(
        maps, domain.mask, labels, seed, n_shifts=moves, affine=domain.grid.affine
    )


def seven(networks):
    numbers = [
        next(number for number, start in enumerate(YEO, 1) if name.startswith(start))
        for name in networks.names.values()
    ]
    return np.array([0, *numbers])[networks.labels]


def atlas(studies):
    rows = []
    for name in WHOLE_BRAIN:
        networks = load(name)[2]
        maps, domain = within(name, networks.inside)
        labels = seven(networks)[networks.inside]
        whole = test(maps, domain, labels, moves=999)
        finer = test(maps, domain, networks.labels[networks.inside], moves=999)
        subsets = (
            np.random.default_rng(n).permutation(len(maps))[:8] for n in range(studies // 10)
        )
        eight = rate(test(maps[some], domain, labels).p <= 0.05 for some in subsets)
        excess = f"{whole.excess:.3f} ({whole.lower:.3f} to {whole.upper:.3f})"
        null = f"{whole.excess_null.mean():.3f} ± {whole.excess_null.std():.3f}"
        rows.append([name, len(maps), excess, null, whole.p, finer.p, eight])
    header = ["data", "subjects", "excess, 7 networks", "moved labels", "p", "p, 17 networks"]
    print_table([*header, "passes with 8 subjects"], rows)


def parcellations(maps, domain, seeds):
    """Whether each arbitrary parcellation passes the calibrated test and the published one."""
    outcomes = []
    for seed in seeds:
        rng = np.random.default_rng([seed, domain.size])
        labels = made.arbitrary_parcels(
            rng, domain.coordinates, KINDS[seed % 3], rng.choice([7, 17])
        )
        result = test(maps, domain, labels, seed)
        outcomes.append((result.p <= 0.05, result.p_published <= 0.05))
    return np.transpose(outcomes)


def arbitrary(studies):
    """Half are drawn in the atlas's cortex, and half in the whole mask."""
    rows = []
    for name in WHOLE_BRAIN:
        maps, domain, networks = load(name)
        cortex = parcellations(*within(name, networks.inside), range(studies // 2))
        brain = parcellations(maps, domain, range(studies // 2, studies))
        passed, published = np.hstack([cortex, brain])
        rows.append([name, rate(published), rate(passed), *(rate(passed[k::3]) for k in range(3))])
    print_table(["data", "published", "calibrated", *KINDS], rows)


def masks(studies):
    x, _, z = load("emotion")[1].coordinates.T
    pain, cortex = within("pain", load("pain")[2].inside)
    cases = {
        "retest: the cerebellum": load("retest")[:2],
        "emotion: a slab of 20 mm": within("emotion", (z > 10) & (z < 30)),
        "emotion: left cortex": within("emotion", (x < 0) & load("emotion")[2].inside),
        "pain: 3 subjects": (pain[:3], cortex),
    }
    rows = [[n, rate(parcellations(*case, range(studies // 2))[0])] for n, case in cases.items()]
    print_table(["data", "arbitrary parcellations that pass"], rows)


def learned(studies):
    """A smooth field that 16 subjects share, on their real maps with signs flipped at random."""
    rows = []
    for name in WHOLE_BRAIN:
        maps, domain, _ = load(name)
        # A slab keeps Ward's method quick.
        z, outcomes = domain.coordinates[:, 2], []
        maps, domain = within(name, np.abs(z - 20) < 12)
        for seed in range(studies // 4):
            rng = np.random.default_rng(seed)
            noise = maps[rng.permutation(len(maps))[:16]] * rng.choice([-1, 1], (16, 1, 1))
            field = domain.smooth(rng.normal(size=maps.shape[1:]), rng.choice([12, 20, 30]))
            field *= rng.choice([0.5, 1, 2]) * noise.std() / field.std()
            amplitudes = 1 + seed % 2 * rng.normal(0, 0.5, (16, 1, 1))
            outcomes.append(test(noise + amplitudes * field, domain, seed=seed).p <= 0.05)
        rows.append([name, rate(outcomes), rate(outcomes[::2]), rate(outcomes[1::2])])
    print_table(["noise", "learned clusters pass", "equal amplitudes", "unequal"], rows)


def simulated(studies):
    """12 subjects x 2 conditions, or 4 x 30 volumes at rest, in a small brain-shaped mask."""
    mask, smooth, planted = made.brain_mask((14, 16, 12)), made.smooth_noise, made.planted
    cases = {
        "smooth noise": lambda r, _, n: smooth(r, mask, n),
        "noise smooth within slices only": lambda r, _, n: smooth(r, mask, n, (2, 2, 0)),
        "noise of uneven smoothness": lambda r, _, n: made.uneven_noise(r, mask, n),
        "mirror-symmetric noise": lambda r, _, n: made.homotopic_noise(r, mask, n),
        "networks with a shared profile": lambda r, g, n: (
            smooth(r, mask, n) + 0.7 * planted(r, g, n[1:])
        ),
        "networks with each map's own profile": lambda r, g, n: (
            smooth(r, mask, n) + planted(r, g, n)
        ),
    }
    rows, domain = [], Volume.from_mask(mask)
    for name, make in cases.items():
        outcomes = []
        for seed in range(studies // 2):
            rng = np.random.default_rng(seed)
            labels = made.arbitrary_parcels(
                rng, domain.indices - [6.5, 0, 0], "mirrored", 2 + seed % 2
            )
            labels = labels if "mirror" in name else made.parcels(rng, mask, 6, pieces=2)
            maps, series = make(rng, labels, (12, 2)), make(rng, labels, (4, 30))
            p = [test(maps, domain, each, seed).p for each in (labels, None)]
            if "shared" not in name:
                p += [made.resting_study(series, mask, g, seed, MOVES)[1] for g in (labels, None)]
            outcomes.append(np.less_equal(p, 0.05))
        rows.append([name, *map(rate, np.transpose(outcomes)), "", ""][:5])
    print_table(["data", "maps: given", "learned", "rest: given", "ICA"], rows)


def grain(studies):
    """The hardest nulls: labels that follow the grain of the noise."""
    mask = made.brain_mask((14, 16, 12))
    domain, slices = Volume.from_mask(mask), np.argwhere(mask)[:, 2] // 2

    def flat(seed, leading):
        return made.smooth_noise(np.random.default_rng([1, seed]), mask, leading, (3, 3, 0))

    def uneven(seed, leading):
        return made.uneven_noise(np.random.default_rng([1, seed]), mask, leading)

    def maps(subjects, seed):
        return test(flat(seed, (subjects, 1)), domain, slices, seed).p

    def rest(noise, leading, labels, seed):
        return made.resting_study(noise(seed, leading), mask, labels, seed, MOVES)[1]

    cases = {
        "slices, 4 subjects' maps": (maps, 4),
        "slices, 12 subjects' maps": (maps, 12),
        "slices, one resting run": (rest, flat, (1, 64), slices),
        "ICA, smooth within slices": (rest, flat, (4, 30), None),
        "ICA, uneven smoothness": (rest, uneven, (4, 30), None),
        "ICA, uneven smoothness, 4 x 120 volumes": (rest, uneven, (4, 120), None),
    }
    rows = [
        [name, rate(study(*given, seed) <= 0.05 for seed in range(studies // 2))]
        for name, (study, *given) in cases.items()
    ]
    print_table(["labels and noise", "pass"], rows)


def main():
    parts = {part.__name__: part for part in (atlas, arbitrary, learned, masks, simulated, grain)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--studies", type=int, default=200)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.studies)


if __name__ == "__main__":
    main()
