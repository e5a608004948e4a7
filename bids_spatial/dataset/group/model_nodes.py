"""The Session, Subject and Dataset nodes of a BIDS Stats Model, as tests of subjects' maps.

A Session or Subject node is a least-squares fit, so each of its estimates is a weighted sum of
one subject's maps. Only the weights are worked out here. A Dataset node regresses such sums.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.dataset.first_level.contrasts import Contrast, FContrast
from bids_spatial.dataset.first_level.stats_model import INTERCEPT, HigherModel, Node
from bids_spatial.dataset.first_level.transformations import (
    Variables,
    as_list,
    factor,
    in_order,
    matches,
    transform,
)
from bids_spatial.dataset.group.agreement import GroupMap
from bids_spatial.dataset.group.participants import Records
from bids_spatial.design.coding import Design
from bids_spatial.design.formula import Formula, parse_formula
from bids_spatial.entities import as_label, natural_key, some
from bids_spatial.errors import BadDataError, warn

Scan = tuple[str, ...]
"""The session, task and contrast of a map; empty where it has none."""

_KEYS = ("subject", "session", "task", "contrast")


@dataclass(frozen=True, eq=False)
class ModelTest:
    """One contrast of a Dataset node.

    Attributes
    ----------
    contrast : the label of the maps that it is of
    subjects, weights : for each row, whose it is and the weights of their maps
    matrix, contrasts : (rows, columns) and (count, columns)
    group_column : the first column of the subjects' table that splits them, if any
    """

    contrast: str
    label: str
    node: str
    description: str
    subjects: Sequence[str]
    weights: Sequence[Mapping[Scan, float]]
    matrix: np.ndarray
    contrasts: np.ndarray
    group_column: str | None


def scan_of(file: GroupMap) -> Scan:
    """Say which of a subject's maps this is."""
    return tuple(file.entities.get(key, "") for key in ("ses", "task", "contrast"))


def model_tests(model: HigherModel, files: Sequence[GroupMap], records: Records) -> list[ModelTest]:
    """Follow the model's edges from the maps to each Dataset node."""
    scans = dict.fromkeys((file.entities["sub"], *scan_of(file)) for file in files)
    maps = pd.DataFrame(sorted(scans, key=lambda scan: natural_key(scan[0])), columns=_KEYS)
    maps = maps.assign(name=maps["contrast"], weights=[{r[2:]: 1.0} for r in maps.itertuples()])
    outputs: dict[str, pd.DataFrame] = {}
    tests = []
    for node in model.nodes:
        inputs = [_filtered(outputs.get(s, maps), own, records) for s, own in node.sources]
        rows = pd.concat(inputs, ignore_index=True)
        if not (node.columns or node.contrasts or node.dummies):
            outputs[node.name] = rows
        elif node.level == "dataset":
            own = [t for part in _groups(node, rows, records) for t in _tests(node, *part, records)]
            if not own:
                raise BadDataError(
                    f"{model.path}: the node {node.name!r} has nothing to test. Its inputs have "
                    f"the contrasts {some(rows['contrast']) or 'none'}. Check its Filter and its "
                    "ConditionList, and run the participant level with this model."
                )
            tests += own
        else:
            sums = [
                e for _, part in _groups(node, rows, records) for e in _fit(node, part, records)
            ]
            outputs[node.name] = pd.DataFrame(sums, columns=maps.columns)
    return tests


def mentioned_columns(model: HigherModel) -> list[str]:
    """List the words of the model that may name columns of the subjects' tables."""
    words = [word for node in model.nodes for word in (*_words(node), *node.group_by)]
    words += [key for node in model.nodes for _, own in node.sources for key in own]
    return [word for word in dict.fromkeys(words) if word not in (*_KEYS, "run")]


def _words(node: Node) -> list[str]:
    """Give the node's names and patterns, and their stems: ``sex`` of ``sex.M``."""
    given = [word for step in node.instructions for v in step.values() for word in as_list(v)]
    words = [word for word in (*node.columns, *given) if isinstance(word, str)]
    words += parse_formula(node.formula).names if node.formula else []
    return [*words, *(word.rpartition(".")[0] for word in words if "." in word)]


def _column(name: str, rows: pd.DataFrame, records: Records) -> np.ndarray:
    if name in _KEYS:
        return rows[name].to_numpy(object)
    return records.column(name, list(zip(rows["subject"], rows["session"], strict=True))).values


def _filtered(rows: pd.DataFrame, wanted: Mapping[str, Any], records: Records) -> pd.DataFrame:
    for key, values in wanted.items():
        own, texts = _column(key, rows, records), [str(each) for each in as_list(values)]
        if key == "contrast":
            labels = [as_label(text) for text in texts]
            rows = rows[rows["contrast"].isin(labels) | rows["name"].isin(labels)]
        else:
            rows = rows[np.isin(own, np.array(texts, dtype=own.dtype))]
    return rows


def _groups(node: Node, rows: pd.DataFrame, records: Records) -> Iterator[tuple[str, pd.DataFrame]]:
    """Split the inputs, and name each part by what else than its maps' names it is split on.

    Tasks and contrasts that the node does not model are never pooled.
    """
    keys = [key for key in node.group_by if key != "run"]
    keys += {"session": ["subject", "session"], "subject": ["subject"]}.get(node.level, [])
    keys += ["task"] * ("task" not in _words(node))
    is_plain = not (set(node.columns) - {INTERCEPT} or node.formula or node.contrasts)
    keys = list(dict.fromkeys(keys + ["contrast"] * is_plain))
    columns = pd.DataFrame({key: _column(key, rows, records) for key in keys}, rows.index)
    naming = [key for key in keys if key not in ("task", "contrast") and columns[key].nunique() > 1]
    for _, part in columns.groupby(keys) if keys else [((), columns)]:
        yield " ".join(f"{part[key].iloc[0]}" for key in naming), rows.loc[part.index]


def _variables(node: Node, rows: pd.DataFrame, records: Records) -> Variables:
    """Give what the node mentions: entities, columns, and an indicator of each input contrast."""
    words = _words(node)
    names = [*_KEYS, *(name for table in records.tables for name in table.columns)]
    values = {name: _column(name, rows, records) for name in in_order(names, words)}
    for contrast in rows["contrast"].unique():
        inside = (rows["contrast"] == contrast).to_numpy()
        own = {contrast: inside}
        own |= {f"{contrast}.{s}": inside & (rows["session"] == s) for s in rows["session"]}
        for name, indicator in own.items():
            fits = (w for w in words if as_label(w) == as_label(name) and not set(w) & set("*?"))
            for word in {*fits, *([name] if "." not in name and _fits(name, words) else [])}:
                values.setdefault(word, np.asarray(indicator, float))
    frames = {
        name: pd.DataFrame(
            {"onset": 0.0, "duration": 0.0, "amplitude": pd.Series(own, dtype=own.dtype)}
        )
        for name, own in values.items()
    }
    variables = dict(frames)
    for step in node.instructions:
        try:
            transform(variables, step, frames)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise BadDataError(
                f"In the node {node.name!r}, {step['name']} of {', '.join(step['input'])} fails "
                f"({error}). Check that instruction's arguments."
            ) from None
    for name in [name for name in variables if any(c.startswith(f"{name}.") for c in node.columns)]:
        if name not in node.columns and variables[name]["amplitude"].dtype == object:
            variables = factor(variables[name], name) | variables  # as if Factor had been applied
    return variables


def _fits(label: str, words: Sequence[str]) -> bool:
    """Whether a pattern such as ``trial_type.*`` takes in a contrast, given by its label."""
    patterns = (word for word in words if "*" in word)
    return matches(label.lower(), (re.sub(r"[^\w*]|_", "", word).lower() for word in patterns))


def _matrix(node: Node, rows: pd.DataFrame, records: Records) -> tuple[pd.DataFrame, Design]:
    """Give the node's design matrix, with NaN in rows that lack a value."""
    variables = _variables(node, rows, records)
    if node.formula:
        formula = parse_formula(node.formula)
    else:
        names = in_order(variables, node.columns)
        names += [
            n for n in variables if n not in names and _fits(n, node.columns) and "." not in n
        ]
        formula = Formula(tuple((name,) for name in names), intercept=INTERCEPT in node.columns)
    needed = formula.names if node.formula else [c for c in node.columns if not set(c) & set("*?")]
    absent = [name for name in needed if name not in (*variables, INTERCEPT)]
    if absent and node.level == "dataset":
        raise BadDataError(
            f"The node {node.name!r} has {absent[0]} in its model, which is neither a column of "
            f"the subjects' tables nor one of its inputs ({some(rows['contrast'])})."
        )
    table = {}
    if absent:  # this subject lacks a map that the node needs
        formula = replace(formula, terms=tuple(t for t in formula.terms if not {*t} & {*absent}))
    for name in formula.names:
        own = variables[name]["amplitude"].reindex(range(len(rows)))
        is_text = own.dtype.kind not in "fiub"
        labels = own.map(lambda x: x if isinstance(x, str) else f"{x:g}", na_action="ignore")
        is_label = is_text or name in formula.categorical
        table[name] = labels.to_numpy(object) if is_label else own.to_numpy(float)
    design = Design.learn(formula, table)
    matrix = pd.DataFrame(design.matrix(table, (len(rows),)), rows.index, design.columns)
    first = next((term[0] for term in formula.terms if design.categories[term[0]]), None)
    if formula.intercept or not (node.columns or node.formula):
        matrix.insert(0, INTERCEPT, 1.0)
    elif first:  # without an intercept, the first factor has a column for each level
        others = design.encode(first, table[first]).sum(axis=1)
        matrix.insert(0, f"{first}[{design.categories[first][0]}]", 1 - others)
    return matrix, design


def _weights(name: str, matrix: pd.DataFrame, design: Design) -> np.ndarray | None:
    """Find a condition, however it is spelled. A reference level has no column, and no weight."""
    plain = re.sub(r"C\((.*?)\)", r"\1", name).replace("[T.", "[")
    spellings, is_reference = [name, plain, as_label(name)], False
    for variable, levels in design.categories.items():
        for level in levels:
            if plain in (level, f"{variable}.{level}", f"{variable}[{level}]"):
                spellings.append(f"{variable}[{level}]")
                is_reference = len(levels) > 1 and INTERCEPT in matrix
        if plain == variable and len(levels) == 2 and INTERCEPT in matrix:
            spellings.append(f"{variable}[{levels[1]}]")
    found = next((each for each in spellings if each in matrix), None)
    return np.asarray(matrix.columns == found, float) if found or is_reference else None


def _contrasts(
    node: Node, matrix: pd.DataFrame, design: Design, rows: pd.DataFrame
) -> Iterator[tuple[Contrast | FContrast, np.ndarray]]:
    """Yield each contrast whose conditions are there, with its (count, columns) weights."""
    inputs = {*rows["contrast"], *rows["name"]}
    dummies = [Contrast(name, {name: 1.0}) for name in in_order(matrix.columns, node.dummies)]
    dummies += [Contrast(n, {n: 1.0}) for n in node.dummies if n not in matrix and "*" not in n]
    if list(matrix) == [INTERCEPT] and any(as_label(name) in inputs for name in node.dummies):
        dummies = [Contrast(INTERCEPT, {INTERCEPT: 1.0})]  # the input's name stands for its mean
    for contrast in (*dummies, *node.contrasts):
        sums = contrast.rows if isinstance(contrast, FContrast) else (contrast.weights,)
        found = {name: _weights(name, matrix, design) for name in contrast.columns}
        known = {name: own for name, own in found.items() if own is not None}
        if len(known) == len(found):
            yield contrast, np.array([sum(w * known[n] for n, w in row.items()) for row in sums])


def _fit(node: Node, rows: pd.DataFrame, records: Records) -> Iterator[tuple[Any, ...]]:
    """Yield one subject's estimates: those that their maps allow."""
    matrix, design = _matrix(node, rows, records)
    matrix = matrix.dropna()
    rows, inverse = rows.loc[matrix.index], np.linalg.pinv(matrix.to_numpy())
    for contrast, weights in _contrasts(node, matrix, design, rows):
        shares = weights[0] @ inverse
        if len(weights) > 1 or not shares.any() or not np.allclose(shares @ matrix, weights[0]):
            continue
        total: dict[Scan, float] = {}
        for share, own in zip(shares, rows["weights"], strict=True):
            total |= {scan: total.get(scan, 0) + share * weight for scan, weight in own.items()}
        same = {
            key: rows[key].iloc[0] if rows[key].nunique() == 1 else "" for key in rows.columns[:5]
        }
        source = same["contrast"] if "contrast" in node.group_by else ""
        label, name = as_label(f"{source} {contrast.name}"), contrast.label
        if contrast.name == INTERCEPT and same["contrast"]:
            label, name = same["contrast"], same["name"]
        total = {scan: round(weight, 12) for scan, weight in total.items() if abs(weight) > 1e-12}
        yield same["subject"], same["session"], same["task"], label, name, total


def _tests(node: Node, part: str, rows: pd.DataFrame, records: Records) -> Iterator[ModelTest]:
    matrix, design = _matrix(node, rows, records)
    if len(lacking := rows["subject"][matrix.isna().any(axis=1)]):
        who = some(f"sub-{subject}" for subject in lacking)
        warn(f"The node {node.name!r} leaves out {who}, for whom a column of its model is n/a.")
    matrix = matrix.dropna()
    rows, inputs = rows.loc[matrix.index], rows["contrast"].unique()
    columns = (name for name in _words(node) if any(name in table for table in records.tables))
    labels = (n for n in columns if n not in _KEYS and _column(n, rows, records).dtype == object)
    group_column = next(labels, None)
    found = list(_contrasts(node, matrix, design, rows))
    if absent := {each.name for each in node.contrasts} - {each.name for each, _ in found}:
        raise BadDataError(
            f"The contrast {min(absent)!r} of the node {node.name!r} names a condition that is not "
            f"in its model, which has {some(matrix.columns, 20)}."
        )
    for contrast, weights in found:
        name = "mean" if contrast.name == INTERCEPT else contrast.name
        words = f"The contrast {str(contrast).partition(' = ')[2]}"
        words = "The mean" if list(matrix) == [INTERCEPT] and weights.sum() == 1 else words
        yield ModelTest(
            inputs[0] if len(inputs) == 1 else as_label(node.name),
            as_label(f"{name} {part}"),
            node.name,
            f"{words} in the node {node.name}{f', for {part}' if part else ''}",
            rows["subject"].tolist(),
            rows["weights"].tolist(),
            matrix.to_numpy(),
            weights,
            group_column,
        )
