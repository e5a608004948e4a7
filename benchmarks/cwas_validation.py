"""CWAS against its two reference checks, and its two decision rules on phantoms."""

import numpy as np

import bids_spatial as bs
from benchmarks.common import print_table, rate, shared_folder
from tests.support.phantoms import ball_phantom, noise_phantom, widespread_phantom

PHANTOMS = 20
RULES = ("published", "calibrated")


def reference_checks():
    reference = np.load(shared_folder() / "reference" / "cwas_phantom.npz")
    mask = reference["mask"]
    fit = bs.smooth(reference["z"], mask)
    error = (fit.mean - reference["mean"])[mask] / reference["sd"][mask]
    noise = np.random.default_rng(0).normal(size=(30, 30, 30))
    print_table(
        ["check", "result", "limit"],
        [
            ["RMS error of the mean, in sd", f"{np.sqrt(np.mean(error**2)):.3f}", "0.05"],
            [
                "median ratio of sd",
                f"{np.median(fit.sd[mask] / reference['sd'][mask]):.3f}",
                "0.98 to 1.02",
            ],
            [
                "mean square on unit white noise",
                f"{np.mean(bs.smooth(noise, noise != 0).mean ** 2):.3f}",
                "0.36 to 0.40",
            ],
        ],
    )


def decisions(make):
    for seed in range(PHANTOMS):
        phantom = make(seed)
        fit = bs.smooth(phantom.z, phantom.mask, seed=seed)
        yield phantom, {rule: bs.decide(fit, rule) for rule in RULES}


def noise_row(fwhm):
    runs = list(decisions(lambda seed: noise_phantom(seed, fwhm)))
    shares = {rule: [np.mean(d[rule].classes[p.mask] > 0) for p, d in runs] for rule in RULES}
    calibrated = 100 * np.array(shares["calibrated"])
    error = calibrated.std() / np.sqrt(PHANTOMS)
    return [
        fwhm,
        rate(shares["published"]),
        f"{calibrated.mean():.2f}% ± {error:.2f}",
        f"{calibrated.max():.2f}%",
    ]


def scores(phantom, decision):
    flagged, active = decision.classes > 0, phantom.truth != 0
    hits = np.sum(flagged & active)
    dice = 2 * hits / (flagged.sum() + active.sum())
    found, false = hits / active.sum(), 1 - hits / max(flagged.sum(), 1)
    return dice, found, 1 - decision.false_negative_rate, false, decision.false_discovery_rate


def signal_rows(name, make):
    runs = list(decisions(make))
    for rule in RULES:
        table = np.array([scores(phantom, decided[rule]) for phantom, decided in runs])
        dice, found, found_expected, false, false_expected = table.mean(axis=0)
        yield [
            name,
            rule,
            f"{dice:.2f} ({table[:, 0].min():.2f})",
            f"{found:.2f} ({found_expected:.2f})",
            f"{false:.2f} ({false_expected:.2f})",
        ]


def main():
    reference_checks()
    header = ["noise FWHM, voxels", "flagged, published", "flagged, calibrated", "worst phantom"]
    print_table(header, [noise_row(fwhm) for fwhm in (0, 1, 2, 3)])
    cases = {
        "balls": ball_phantom,
        "balls, noise FWHM 2": lambda seed: ball_phantom(seed, 2),
        "a third active at z = 4": widespread_phantom,
        "a fifth active at z = 2": lambda seed: widespread_phantom(seed, 0.2, 2),
    }
    print_table(
        [
            "phantom",
            "rule",
            "Dice (worst)",
            "sensitivity (expected)",
            "false discoveries (expected)",
        ],
        [row for name, make in cases.items() for row in signal_rows(name, make)],
    )


if __name__ == "__main__":
    main()
