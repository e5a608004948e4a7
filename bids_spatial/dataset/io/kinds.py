"""What an image holds, by its header, its name and its values, and whether that suits its use.

Every map that comes in is given as something, which is its role: ``effect``, ``variance``, ``z``
or ``t``. Its kind is what the image itself says: one of those, or a key of `_UNSIGNED`.
"""

import html
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from bids_spatial.entities import parse_name
from bids_spatial.errors import BadDataError, warn
from bids_spatial.inference.pvalues import t_to_z

_UNSIGNED = {
    "F": "F values", "R2": "R² values", "p": "p values", "variance": "variances",
    "squares": "sums of squares", "mask": "a mask", "labels": "labels",
}  # fmt: skip
_NOUNS = {"effect": "effects", "t": "t values", "z": "z scores", **_UNSIGNED}
_INTENTS = {3: "t", 4: "F", 5: "z", 6: "squares", 22: "p", 23: "p", 24: "p", 1002: "labels"}
_AFNI_EXTENSION = 4
_AFNI_SYMBOLS = {"Ttest": "t", "Ftest": "F", "Zscore": "z", "Chisq": "squares", "Beta": "R2"}
_AFNI_ENDINGS = {"Coef": "effect", "Tstat": "t", "Fstat": "F", "R^2": "R2"}
_SPM_DESCRIPTIONS = {
    r"SPM\{T_\[(?P<dof>[0-9]+(\.[0-9]*)?)": "t",
    r"SPM\{F_": "F",
    r"(SPM )?ESS\b": "squares",
    r"spm_spm:Residual": "variance",
    r"(SPM c|C)ontrast[ -]+[0-9]+:|spm_spm:beta": "effect",
}
_BIDS_STATS = {
    "effect": "effect", "variance": "variance", "z": "z", "t": "t", "f": "F", "p": "p",
    "rsquare": "R2", "rsquared": "R2", "r2": "R2", "errorts": "variance", "var": "variance",
    "fstat": "F", "pval": "p", "pvalue": "p", "chi2": "squares", "chisq": "squares",
}  # fmt: skip
# As SPM, FSL and FS-FAST call their files, perhaps after a subject or a prefix such as w.
_NAMES = {
    r"(^|[_.-])[sw]*(spmF_[0-9]{4}|z?fstat[0-9]+)": "F",
    r"(^|[_.-])[sw]*ess_[0-9]{4}": "squares",
    r"(^|[_.-])[sw]*(varcope[0-9]*|ResMS|sigmasquareds|cesvar(pct)?)[_.]": "variance",
    r"(^|[_.-])[sw]*(spmT_[0-9]{4}|tstat[0-9]+)": "t",
    r"(^|[_.-])zstat[0-9]+": "z",
    r"(^|[_.-])[sw]*(con_[0-9]{4}|cope[0-9]+|ces(pct)?)\.": "effect",
    r"(^|_desc-brain_)mask\.": "mask",
    r"_dseg\.|\.d?label\.[gn]ii": "labels",
}
# A task or a contrast may be called so too, so these count only where no value is negative.
_UNSIGNED_WORD = re.compile(
    r"(?<![a-z])(var(iances?|cope|beta)?|(res|err|effect|beta|con)var|resms|mse|std_?err(or)?"
    r"|stat-(se|sd|std)|(spm|z)f|f[_-]?(stat(istic)?|map|val(ue)?|test)s?|r_?sq(uared?|r)?"
    r"|chi_?(2|sq(uared?)?)|p[_-]?val(ue)?s?)(?![a-z])"
)
_MAGNITUDE = "desc-magnitude"
"""In a file's name, it vouches for a measure that is never negative, however that looks."""
_SELECTOR = re.compile(r"(?<=[a-z])(?:'?\[(?P<afni>[^][/]+)\]'?|\s*,\s*(?P<spm>[1-9][0-9]*))$")

_MAX_CENTRE_SHARE = 0.01
"""Of values within +/-1. Noise has 68% there, and a map thresholded at p = 0.1 or below none."""
_MIN_BLANK_SHARE = 0.25
"""Of the mask. With less of it blank, a region may simply be active throughout."""
_MIN_VALUES = 200  # for the shape of their distribution to tell anything


class Content(NamedTuple):
    """What one volume is said to be.

    Attributes
    ----------
    kind : None if nothing says
    dof : the degrees of freedom of t
    label : AFNI's name of the volume
    source : what says so, for messages
    """

    kind: str | None = None
    dof: float | None = None
    label: str = ""
    source: str = "header"


def split_selector(text: str) -> tuple[str, int | str | None]:
    """Take from a path AFNI's ``[3]`` or ``[label]``, or SPM's ``,4``, which counts from 1."""
    if not (found := _SELECTOR.search(text)):
        return text, None
    chosen = found["afni"] or str(int(found["spm"]) - 1)
    return text[: found.start()], int(chosen) if chosen.isdecimal() else chosen


def contents_of(name: str, volumes: int = 1, header: Any = None) -> tuple[Content, ...]:
    """Say what each volume of a file holds, from its name and any NIfTI or Analyze header."""
    if header is not None and len(bricks := _afni_bricks(header)) == volumes:
        return bricks
    named, stated = _by_name(name), Content() if header is None else _by_header(header)
    # A map that was worked out from an effect often keeps that header, so its name says more.
    # So does FSL's zfstat, whose header has the z of an F test.
    by_name = named.kind == "F" or (named.kind is not None and stated.kind in (None, "effect"))
    return (named if by_name else stated,) * volumes


def _by_name(name: str) -> Content:
    stat = parse_name(name)[0].get("stat", "").lower()
    kinds = (kind for pattern, kind in _NAMES.items() if re.search(pattern, name))
    return Content(_BIDS_STATS.get(stat) or next(kinds, None), source="name")


def _by_header(header: Any) -> Content:
    description = header["descrip"].item().decode("latin-1")
    for pattern, kind in _SPM_DESCRIPTIONS.items():
        if found := re.match(pattern, description):
            return Content(kind, float(found["dof"]) if kind == "t" else None)
    intent = _INTENTS.get(int(header["intent_code"])) if "intent_code" in header else None
    has_dof = intent == "t" and header["intent_p1"] > 0
    return Content(intent, float(header["intent_p1"]) if has_dof else None)


def _afni_bricks(header: Any) -> tuple[Content, ...]:
    found = (e.content for e in getattr(header, "extensions", ()) if e.code == _AFNI_EXTENSION)
    text = next(found, b"").decode("latin-1")

    def attribute(name: str, separator: str) -> list[str]:
        body = re.search(rf'atr_name="{name}"[^>]*>([^<]*)', text)
        pieces = re.findall(r'"([^"]*)"', body[1]) if body else []  # long ones come in pieces
        return html.unescape("".join(pieces)).rstrip(separator).split(separator) if pieces else []

    labels, symbols = attribute("BRICK_LABS", "~"), attribute("BRICK_STATSYM", ";")
    bricks = []
    for number, label in enumerate(labels):
        symbol, _, numbers = "".join(symbols[number : number + 1]).partition("(")
        kind = _AFNI_SYMBOLS.get(symbol) or _AFNI_ENDINGS.get(label.rpartition("_")[2])
        dof = re.match(r"[0-9]+(\.[0-9]*)?", numbers) if kind == "t" else None
        bricks.append(Content(kind, float(dof[0]) if dof else None, label, f"label, {label},"))
    return tuple(bricks)


def how_to_choose(path: Path, contents: Sequence[Content]) -> str:
    """Tell a user how to name one volume of several, without steering to the wrong kind."""
    signed = [each.label for each in contents if each.label and each.kind not in _UNSIGNED]
    if signed:
        return f"Choose one by its label, as in {path.name}[{signed[0]}]: {', '.join(signed[:12])}."
    return (
        f"Give a single one; in --maps-table, {path.name}[N] is number N, counted from 0. Check "
        "what it holds, since AFNI puts an F map first."
    )


def check_role(name: Path | str, content: Content, role: str) -> None:
    """Refuse a map that says it is something which cannot serve as its ``role``."""
    kind = content.kind
    if kind in (None, role):
        return
    claim = f"{name} is given as {role}, but by its {content.source} it holds {_NOUNS[str(kind)]}"
    if role == "effect" and kind in ("t", "z"):
        warn(f"{claim}. Tests of them are valid, but their size is not that of the effect.")
    elif {kind, role} == {"t", "z"}:
        warn(f"{claim}, and is read as such.")
    elif role != "variance" and kind in _UNSIGNED:
        raise BadDataError(f"{claim}, with no direction. Give the {role} map of a t contrast.")
    else:
        raise BadDataError(f"{claim}. Check which file is which.")


def t_degrees(name: Path | str, content: Content, role: str, given: float | None) -> float | None:
    """Give the degrees of freedom of a map that has to be converted from t to z, or else None."""
    if role not in ("t", "z") or (content.kind if content.kind in ("t", "z") else role) == "z":
        return None
    if not (dof := given or content.dof):
        raise BadDataError(
            f"{name} is a t map, and needs its degrees of freedom under dof in --maps-table, or "
            "as DegreesOfFreedom in its sidecar. In Python, or without them, give the z map."
        )
    return dof


def as_z(values: np.ndarray, dof: float | None) -> np.ndarray:
    """Convert t values, if they have degrees of freedom. Blank voxels stay blank."""
    if dof:
        values, known = values.astype(np.float32), np.isfinite(values) & (values != 0)
        values[known] = t_to_z(values[known].astype(float), dof)
    return values


def check_values(name: Path | str, values: np.ndarray, content: Content, role: str) -> None:
    """Refuse the values, within any mask, of a map that cannot be what it is given as."""
    held = values[np.isfinite(values) & (values != 0)]
    if not held.size:
        return
    if role == "variance" and _is_signed(held):
        raise BadDataError(
            f"{name} is given as a variance, but has negative values. Check which file is which."
        )
    if role in ("z", "t") and (evidence := _thresholding(held, values.size)):
        raise BadDataError(
            f"{name} looks thresholded, or is no {role} map: {evidence}. The models need the noise "
            "too, so give the unthresholded map. If it is a region cut from one, give the region "
            "as a mask."
        )
    if role == "effect" and _has_gap_at_zero(held):
        raise BadDataError(
            f"{name} looks thresholded: it has values of both signs, but none near zero. Its "
            "blank voxels would count as missing, so give the unthresholded map."
        )
    if role == "effect" and held.min() > 0 and _MAGNITUDE not in (own := Path(name).name):
        _check_positive(name, own, held, is_marked=content.kind == "effect")


def _check_positive(name: Path | str, own: str, values: np.ndarray, is_marked: bool) -> None:
    """Tell F, R² and variances from uptake, tissue and other measures that are never negative."""
    rows, word = _rows_of_squares(values), _UNSIGNED_WORD.search(own.lower())
    # F has a scale of its own. Activation raises its median, most of all with a single row.
    scale = np.median(values) * rows / chdtri(rows, 0.5) if rows.size else rows
    is_f = np.any((scale > 0.8) & (scale < 1 + 2 / rows**2))
    is_squared = 1 in rows or (np.any(rows <= 3) and values.max() <= 1)
    if is_f or (is_squared and not is_marked):
        evidence = "its values are distributed as those of F or R²"
    elif word and not is_marked:
        evidence = f"{word[0]!r} in its name suggests a variance, F, R² or p"
    else:
        if is_squared:
            warn(f"{name} is distributed as squared noise. If it is R², tests against zero fail.")
        return
    raise BadDataError(
        f"{name} is never negative, and {evidence}, which have no direction. Give the effect map "
        f"of a t contrast. If it is a measure that cannot be negative, put {_MAGNITUDE} in its "
        "name, or in Python give arrays."
    )


def check_mask(name: Path | str, values: np.ndarray) -> None:
    """Refuse a map of statistics as a mask, which would keep its positive half."""
    if values.dtype.kind != "f" or not (values < 0).any():
        return
    held = values[np.isfinite(values) & (values != 0)]
    # Interpolating a mask leaves small negative values, and some masks have -1 outside.
    if _is_signed(held) and held.min() < -0.3 * held.max() and len(np.unique(held)) > 20:
        raise BadDataError(
            f"{name} is given as a mask, but holds a map with values of both signs. Give an image "
            "that is above zero inside and zero outside."
        )


def _is_signed(held: np.ndarray) -> bool:
    return bool((held < 0).sum() > 0.1 * held.size)  # resampling leaves a few below zero


def _thresholding(z: np.ndarray, voxels: int) -> str | None:
    """Say what shows that the nonzero scores ``z``, of a mask of ``voxels``, were thresholded."""
    is_sparse = z.size <= (1 - _MIN_BLANK_SHARE) * voxels
    if is_sparse and (central := np.sum(np.abs(z) < 1)) <= _MAX_CENTRE_SHARE * z.size:
        return f"{central} of its {z.size:,} nonzero values lie between -1 and 1"
    # With so many values beside zero, a whole map has some on its other side.
    if np.sum(np.abs(z) < 0.5) >= 20 and (z.min() > 0 or z.max() < 0):
        return "its values reach zero, but never cross it"
    return None


def _has_gap_at_zero(effects: np.ndarray) -> bool:
    """A threshold leaves an empty band around zero, with values crowded against its edge."""
    if effects.size < _MIN_VALUES or not effects.min() < 0 < effects.max():
        return False
    sizes = np.abs(effects)
    if sizes.min() < 1e-3 * sizes.mean():
        return False
    distinct = np.unique(sizes)  # few of them mean that the map was stored coarsely
    is_wide = len(distinct) > 100 and distinct[0] > 0.1 * np.median(sizes)
    return bool(is_wide and distinct[10] < 1.1 * distinct[0])


def _rows_of_squares(values: np.ndarray) -> np.ndarray:
    """List the degrees of freedom, up to 6, of the scaled chi-squares that positive values fit.

    Their tail may be longer. Uptake and tissue maps have a plateau, or a gap above the air.
    """
    shares, dofs = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.97]), np.arange(1, 7)
    if values.size < _MIN_VALUES:
        return dofs[:0]
    quantiles, column = np.quantile(values, shares), dofs[:, None]
    errors = chdtr(column, quantiles / quantiles[4] * chdtri(column, 0.5)) - shares
    # One map that fits refuses a study, so the fit has to be close.
    slack = np.sqrt(shares * (1 - shares)) * max(0.08, 1.6 / np.sqrt(values.size))
    return dofs[((errors > -slack) & ((errors < slack) | (shares > 0.7))).all(axis=1)]
