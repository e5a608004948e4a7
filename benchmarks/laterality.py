"""The laterality index of activation planted in the real noise of ``auditory``.

Each map is a made-up condition. Balls are planted at a random place and at its mirror image, with
one response in units of the median standard error, and then found as the command finds them.
"""

import argparse
from collections import defaultdict

import numpy as np

from benchmarks.common import print_table, rate
from benchmarks.subject_validation import made_up
from bids_spatial.geometry.anatomy import Midline
from bids_spatial.models.laterality import Mirror, laterality

CASES = {
    "symmetric, height 2.2": (2.2, 300, 300),
    "symmetric, height 3.5": (3.5, 300, 300),
    "symmetric and small, height 6": (6, 60, 60),
    "3:1 in extent, height 5": (5, 450, 150),
}


def balls(domain, mirror, left, right, rng):
    """So many voxels on each side, around twin centres."""
    places, on_left = domain.coordinates, np.flatnonzero(mirror.side > 0)
    centre = places[rng.choice(np.flatnonzero((mirror.side > 0) & (places[:, 0] < -25)))]
    nearest = on_left[np.argsort(np.linalg.norm(places[on_left] - centre, axis=1))]
    return np.isin(np.arange(domain.size), [*nearest[:left], *mirror.twin[nearest[:right]]])


def main(maps):
    seen, mirror = defaultdict(lambda: defaultdict(list)), None
    for seed in range(maps):
        each = made_up("auditory", ("blocks", "events")[seed % 2], seed)
        mirror, rng = mirror or Mirror.of(each.domain, Midline()), np.random.default_rng(seed)
        for case, (height, *sizes) in CASES.items():
            found = each.planted(height * balls(each.domain, mirror, *sizes, rng))
            active, nulls = found.tests.signs() > 0, found.nulls.z * found.nulls.step
            whole, error = {"all": np.ones(each.domain.size, bool)}, np.sqrt(found.variance)
            row = laterality(found.z, active, nulls, mirror, whole, error).regions.iloc[0]
            seen[case]["has an index"].append(np.isfinite(row["li"]))
            if np.isfinite(row["li"]):
                seen[case]["li"].append([row["li"], row["li_published"]])
                seen[case]["covers 0"].append(row["lower"] <= 0 <= row["upper"])
                seen[case]["width"].append(row["upper"] - row["lower"])
    rows = [
        (
            case,
            rate(own["has an index"]),
            *(f"{np.mean(li):.2f} (sd {np.std(li):.2f})" for li in np.transpose(own["li"])),
            rate(own["covers 0"]),
            f"{np.median(own['width']):.2f}",
        )
        for case, own in seen.items()
    ]
    print_table(
        ["case", "has an index", "index", "of plain z", "limits cover 0", "median width"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=int, default=40)
    main(parser.parse_args().maps)
