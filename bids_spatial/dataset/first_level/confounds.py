"""Choose nuisance regressors and usable volumes from a confounds table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from bids_spatial.dataset.io.tables import Table, read_json
from bids_spatial.entities import natural_key
from bids_spatial.errors import BadDataError, MissingInputError, UsageError, warn
from bids_spatial.options.first_level import FirstLevelOptions

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")

_LIKE_MOTION = re.compile(
    r"(trans|translation|rot|rotation|[tr]|d)?[_. ]?[xyz]|pitch|roll|yaw|d[slp]"
    r"|(motion|mot|mov|mc|rp|r)[_. ]?[0-6]",
    re.IGNORECASE,
)
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_MOTION24 = tuple(name + term for term in _EXPANSIONS for name in MOTION)
# fMRIPrep writes these only for the runs that need them, so a pattern may rightly match none.
_OPTIONAL = tuple(
    stem + number
    for stem in ("motion_outlier", "non_steady_state_outlier", "cosine")
    for number in ("00", "_00")
)
_TISSUES = ("white_matter", "csf")
# The last three have the columns of nilearn's strategies of the same names.
_STRATEGIES = {
    "none": (),
    "motion": MOTION,
    "motion12": _MOTION24[:12],
    "motion24": _MOTION24,
    "wm_csf": _TISSUES,
    "global": ("global_signal",),
    "simple": ("motion24", "wm_csf", "cosine"),
    "scrubbing": ("motion24", *(name + t for t in _EXPANSIONS for name in _TISSUES), "cosine"),
    "compcor": ("motion24", "acompcor"),
}
# As nilearn's strategy: limits of displacement and DVARS, and the shortest stretch that is kept.
_SCRUBBING_MM, _SCRUBBING_DVARS, _SCRUBBING_SEGMENT = 0.5, 1.5, 5
GROSS_MOTION_MM = 0.9  # between volumes, the default of CONN's outlier detection
HEAD_RADIUS_MM = 50  # turns rotations into displacements (Power et al., 2012)


@dataclass(frozen=True, eq=False)
class Confounds:
    """What to regress out of a run, and which of its volumes to use.

    Attributes
    ----------
    columns : (volumes,) regressors by name, without NaN
    dummy : (volumes,) bool, true before the steady state
    scrubbed : (volumes,) bool, true where a later volume is left out, for motion or as an artefact
    traces : (volumes,) motion parameters, ``framewise_displacement`` and ``std_dvars``, if known
    """

    columns: Mapping[str, np.ndarray]
    dummy: np.ndarray
    scrubbed: np.ndarray
    traces: Mapping[str, np.ndarray]

    @property
    def keep(self) -> np.ndarray:
        """(volumes,) bool: the volumes that enter the analysis."""
        return ~(self.dummy | self.scrubbed)

    @property
    def has_drift(self) -> bool:
        """Whether the columns include a cosine basis, so that drift is modelled already."""
        return any(map(is_cosine, self.columns))

    def without_gross_motion(self) -> "Confounds":
        """Scrub the volumes after a large movement, unless that would take most of the run."""
        steps = self.traces.get("framewise_displacement", np.zeros(len(self.dummy)))
        lost = self.scrubbed | (self.keep & (steps > GROSS_MOTION_MM))
        return (
            replace(self, scrubbed=lost)
            if lost[~self.dummy].sum() <= (~self.dummy).sum() / 2
            else self
        )


def is_cosine(name: str) -> bool:
    """Whether a column of confounds is one of fMRIPrep's drift terms."""
    return bool(re.fullmatch(r"cosine_?[0-9]+", name, re.IGNORECASE))


def asks_for_cosines(requests: Sequence[str]) -> bool:
    """Whether some ``--confounds`` bring fMRIPrep's drift terms with them."""
    return any(
        name.startswith("cosine")
        or name.endswith("compcor")
        or "cosine" in _STRATEGIES.get(name, ())
        for name in requests
    )


def select_confounds(
    table: Table | None, image: Path, volumes: int, options: FirstLevelOptions
) -> Confounds:
    """Apply the options to the confounds of the run ``image``, which may have no table."""
    dummy = np.arange(volumes) < (options.dummy_scans or 0)
    if table is None:
        if set(options.confounds) - {"none"} or options.fd_threshold or options.dvars_threshold:
            raise MissingInputError(
                f"{image} has no *_desc-confounds_timeseries.tsv beside it. Fetch the table, "
                "or go without: --confounds none, and no thresholds for scrubbing."
            )
        if not options.confounds:
            warn(f"{image.name} has no confounds table, so motion is not modelled.")
        return Confounds({}, dummy, np.zeros(volumes, bool), {})
    if len(table) != volumes:
        raise BadDataError(
            f"{table.path} has {len(table)} rows, but {image.name} has {volumes} volumes. "
            "If volumes were cut from the image, use the uncut one with --dummy-scans."
        )
    if options.dummy_scans is None:
        for name in _matching(table, "non_steady_state*"):
            dummy |= table.numbers(name) > 0
    names = _expand(table, options.confounds or _default(table), options.compcor_components)
    traces = _traces(table)
    scrubbed = _scrubbed(table, traces, dummy, options)
    columns = {name: regressor(table, name, dummy) for name in dict.fromkeys(names)}
    if options.high_pass and any(map(is_cosine, columns)):
        raise UsageError(
            "Leave out --high-pass, which would have no effect: the --confounds include cosines, "
            "which model the drift."
        )
    return Confounds(columns, dummy, scrubbed, traces)


def regressor(table: Table, name: str, dummy: np.ndarray) -> np.ndarray:
    """Give a column without NaN. Row one of a difference takes the value of row two."""
    values = _numbers(table, name)
    if values.size > 1 and np.isnan(values[0]):
        values[0] = values[1]
    for row in np.flatnonzero(np.isnan(values) & ~dummy).tolist():
        raise BadDataError(
            f"{table.where(row)}: the confound {name} is n/a, which only the first row may be. "
            "Fill in the value, or choose other --confounds."
        )
    return np.nan_to_num(values)


def _numbers(table: Table, name: str) -> np.ndarray:
    """Read a column, or derive one of fMRIPrep's expansions where the table lacks it."""
    if name not in table and name.endswith("_power2"):
        return _numbers(table, name.removesuffix("_power2")) ** 2
    if name not in table and name.endswith("_derivative1"):
        return np.diff(_numbers(table, name.removesuffix("_derivative1")), prepend=np.nan)
    return table.numbers(name)


def _default(table: Table) -> tuple[str, ...]:
    if all(name in table for name in MOTION):
        return MOTION
    if len(alike := [name for name in table.columns if _LIKE_MOTION.fullmatch(name)]) >= 3:
        raise BadDataError(
            f"{table.path} lacks some of {', '.join(MOTION)}, but seems to hold motion. Name its "
            f"columns, as in --confounds {' '.join(alike[:6])}; or give --confounds none."
        )
    warn(
        f"{table.path.name} lacks the columns {', '.join(MOTION)}, so no confound is modelled. "
        "Name its columns with --confounds."
    )
    return ()


def _expand(table: Table, requests: Sequence[str], components: int) -> list[str]:
    names = []
    for request in requests:
        if request in _STRATEGIES:
            names += _expand(table, _STRATEGIES[request], components)
        elif request == "cosine":
            names += _matching(table, "cosine*")  # a short run has none
        elif request in ("acompcor", "tcompcor"):
            # The components were found after the cosines had been removed, so these go with them.
            names += _compcor(table, request[0], components) + _matching(table, "cosine*")
        elif re.sub("(_derivative1)?(_power2)?$", "", request) in table or request in table:
            names.append(request)
        elif found := _matching(table, request):
            names += found
        elif set(request) & set("*?[") and any(fnmatchcase(n, request.lower()) for n in _OPTIONAL):
            continue
        else:
            families = dict.fromkeys(
                re.sub("(_derivative1)?(_power2)?$|(?<=[a-z_])[0-9]+$", "", name, count=1)
                for name in table.columns
            )
            raise BadDataError(
                f"{table.path} has no column {request}. Give --confounds a strategy that it "
                f"supports, or some of its columns, which start with: {', '.join(families)}."
            )
    return names


def _matching(table: Table, pattern: str) -> list[str]:
    names = (name for name in table.columns if fnmatchcase(name.lower(), pattern.lower()))
    return sorted(names, key=natural_key)


def _compcor(table: Table, kind: str, count: int) -> list[str]:
    """Give the leading components; anatomical ones from the mask that joins both tissues."""
    names = _matching(table, f"{kind}_comp_cor_*")
    sidecar = table.path.with_suffix(".json")
    if kind == "a" and names and (sidecar.exists() or sidecar.is_symlink()):
        about = {name: info for name, info in read_json(sidecar).items() if isinstance(info, dict)}
        names = [name for name in names if about.get(name, {}).get("Mask") in ("combined", None)]
    elif kind == "a" and names:
        warn(f"{sidecar.name} is absent, so the CompCor components may be of one tissue only.")
    if not names:
        raise BadDataError(
            f"{table.path} has no {kind}_comp_cor columns to use. Choose other --confounds."
        )
    if len(names) < count:
        warn(f"{table.path.name} has only {len(names)} of {count} CompCor components.")
    return names[:count]


def _traces(table: Table) -> dict[str, np.ndarray]:
    wanted = (*MOTION, "framewise_displacement", "std_dvars")
    traces = {name: table.numbers(name) for name in wanted if name in table}
    if "framewise_displacement" not in traces and set(MOTION) <= set(traces):
        steps = np.abs(np.diff([traces[name] for name in MOTION], prepend=np.nan))
        traces["framewise_displacement"] = steps[:3].sum(0) + HEAD_RADIUS_MM * steps[3:].sum(0)
    return traces


def _scrubbed(
    table: Table, traces: Mapping[str, np.ndarray], dummy: np.ndarray, options: FirstLevelOptions
) -> np.ndarray:
    if "none" in options.confounds and len(options.confounds) > 1:
        raise UsageError("--confounds none cannot be combined with other confounds")
    strategy = "scrubbing" in options.confounds
    limits = {
        "framewise_displacement": options.fd_threshold or (_SCRUBBING_MM if strategy else None),
        "std_dvars": options.dvars_threshold or (_SCRUBBING_DVARS if strategy else None),
    }
    lost = dummy.copy()
    for name, limit in limits.items():
        if limit is not None:
            lost |= (traces[name] if name in traces else table.numbers(name)) > limit
    if strategy and (lost & ~dummy).any():
        segments = np.cumsum(lost)
        lost |= np.bincount(segments, weights=~lost)[segments] < _SCRUBBING_SEGMENT
    return lost & ~dummy
