"""The columns that stand for a variable in the rows of one test.

A covariate that varies between visits has two parts: ``<name>_between``, the subject's mean, and
``<name>_within``, its change. The latter is not centred, so that an adjusted change is the
change that a subject would show whose covariate stayed the same. In a comparison between subjects
the change that all share cancels, and only the rest is adjusted for.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bids_spatial.design.observations import Observations, varies_within
from bids_spatial.errors import warn
from bids_spatial.models.spatiotemporal.design import TOLERANCE
from bids_spatial.models.spatiotemporal.rows import Rows

_NEARLY_CONSTANT = 0.1
"""A change that varies by less than this share of its size would widen errors over tenfold."""
_STEADY = 2**0.5  # beyond this ratio, the mean change exceeds its standard deviation
_COSTLY = 3.0  # a variance inflation of 9, near the usual limit of 10


class Part(NamedTuple):
    """A variable, or one part of it.

    Attributes
    ----------
    part : ``constant`` where the variable is so within each subject, ``between`` or ``within``
    columns : (rows, columns); none, if a change is confounded with the visit
    levels : those of a constant category in these rows. All but the first have a column.
    centre : (columns,) what was taken off the indicators of those levels
    along : (rows,) the number itself, where the columns are a smooth curve of it
    """

    variable: str
    part: str
    columns: np.ndarray
    levels: tuple[str, ...] = ()
    centre: np.ndarray | float = 0.0
    along: np.ndarray | None = None

    @property
    def name(self) -> str:
        """What sidecars call it, and how a test asks for it."""
        return self.variable if self.part == "constant" else f"{self.variable}_{self.part}"

    @property
    def code(self) -> np.ndarray:
        """(levels, columns) its values at each level. A number has two, a unit apart.

        A curve's levels are its means between quantiles. Its coefficients would not serve: they
        are so correlated that a clear curve may show in none of them.
        """
        if self.along is not None:
            count = min(self.columns.shape[1] + 1, len(self.columns))
            bins = np.array_split(np.argsort(self.along, kind="stable"), count)
            return np.array([self.columns[rows].mean(axis=0) for rows in bins])
        return np.eye(self.columns.shape[1] + 1)[:, 1:] - self.centre


def subject_means(numbers: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Average (n, sessions, columns) numbers over the sessions that are used."""
    return np.einsum("rs,rsc->rc", used / used.sum(axis=1, keepdims=True), numbers)


def parts_of(
    study: Observations, name: str, rows: Rows, *, keep_within: bool, compares: bool
) -> Iterator[Part]:
    """Yield the parts of a variable that differ among the rows.

    A factor of a formula is centred on the plain average of its levels. All else is centred on
    the subjects, so that a mean is that of the sample.
    """
    values, used, weights = study.columns[name][rows.subjects], rows.used, rows.weights
    numbers, varies = study.codes[name][rows.subjects], varies_within(values, used)
    present = set(values[used])
    if levels := tuple(level for level in study.levels(name) if level in present):
        numbers = numbers[..., [study.levels(name).index(level) - 1 for level in levels[1:]]]
    else:
        numbers = numbers - numbers[used][:1]
    level, totals = subject_means(numbers, used), weights.sum(axis=1)
    is_change = np.abs(totals) <= TOLERANCE * np.abs(weights).max()
    if not is_change.any():
        level = np.einsum("rs,rsc->rc", weights / totals[:, None], numbers)
    elif varies:
        visits = np.hstack([effect.columns for effect in rows.effects])
        change = np.einsum("rs,rsc->rc", weights, numbers - level[:, None])
        if compares or not is_change.all():
            own = change - visits @ np.linalg.lstsq(visits, change)[0]
            differs = np.linalg.norm(own, axis=0) > TOLERANCE * np.linalg.norm(change)
            if differs.any():
                yield Part(name, "within", own[:, differs])
        else:
            change[np.abs(change) <= TOLERANCE * np.abs(change).max()] = 0
            shown = keep_within or not _is_confounded(name, values, used, weights, visits, change)
            yield Part(name, "within", change if shown else change[:, :0])
    level = level[:, np.ptp(level, axis=0) > TOLERANCE * np.abs(numbers[used]).max(initial=0)]
    if not level.size:
        return
    mass = np.square(rows.effects[0].columns).sum(axis=1)
    centre = np.average(level, axis=0, weights=mass if mass.any() else None)
    if varies or not levels:
        is_curve = study.design.codings[name].spline
        along = np.nanmean(np.where(used, values, np.nan), axis=1) if is_curve else None
        yield Part(name, "between" if varies else "constant", level - centre, along=along)
    else:
        if study.formula and name in study.formula.names:
            centre = np.full(len(levels) - 1, 1 / len(levels))
        yield Part(name, "constant", level - centre, levels, centre)


def _is_confounded(
    name: str,
    values: np.ndarray,
    used: np.ndarray,
    weights: np.ndarray,
    visits: np.ndarray,
    change: np.ndarray,
) -> bool:
    """Whether the change is nearly the same for all, or the covariate is a clock, as age is.

    A clock rises steadily, and intervals differ little beside the differences between subjects.
    """
    size = np.linalg.norm(change)
    own = np.linalg.norm(change - visits @ np.linalg.lstsq(visits, change)[0])
    confounded = own <= _NEARLY_CONSTANT * size
    if values.dtype.kind == "f":
        known = np.where(used, values, np.nan)
        spread = own / np.linalg.norm(np.abs(weights).sum(axis=1) / 2)
        rises = size > _STEADY * own and not (known < np.fmax.accumulate(known, axis=1)).any()
        confounded |= rises and spread <= _NEARLY_CONSTANT * np.nanmean(known, axis=1).std()
    if confounded and size:
        warn(
            f"{name} changes much as time does, or alike in every subject, so its change is "
            "confounded with the visit. The mean change is adjusted for each subject's mean "
            f"{name} only, and may be an effect of the change in {name}."
        )
    elif size > _COSTLY * own:
        warn(
            f"{name} changes much alike in all subjects. Adjusting for that change widens the "
            f"standard error of a mean change about {size / own:.0f} times."
        )
    return bool(confounded)
