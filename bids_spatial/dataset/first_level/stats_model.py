"""Read a BIDS Stats Model, and name whatever in it is not supported."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from graphlib import TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from bids_spatial.dataset.first_level.contrasts import Contrast, FContrast
from bids_spatial.dataset.first_level.model_drafts import from_draft
from bids_spatial.dataset.first_level.transformations import NAMES, as_list, matches, parse_query
from bids_spatial.dataset.io.tables import read_json
from bids_spatial.dataset.layout.filters import Filter, entity_filter
from bids_spatial.errors import BadDataError
from bids_spatial.options.first_level import HRFS

_NODE_KEYS = (
    "Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts",
    "Description",
)  # fmt: skip
_KEYS = {
    "Model": ("Type", "X", "HRF", "Options", "Software", "Description"),
    "Options": ("HighPassFilterCutoffHz", "Mask", "Aggregate", "Description"),
    "HRF": ("Variables", "Model", "Parameters", "Description"),
    "Convolve": ("name", "input", "model", "derivative", "dispersion", "fir_delays"),
}
_RESPONSES = {
    **{name: name for name in (*HRFS, "fir")},
    "doublegamma": "spm",
    "finiteimpulseresponse": "fir",
}
INTERCEPT = "intercept"
_INTERCEPT = (1, "1", INTERCEPT, "Intercept")
_LEVELS = {"session": ["subject", "session"], "subject": ["subject"], "dataset": []}

Model = TypeVar("Model")


@dataclass(frozen=True)
class StatsModel:
    """A run-level design.

    Attributes
    ----------
    selects : the filter that the model's ``Input`` amounts to
    instructions : its transformations, keys in snake case, with ``Model.HRF`` as a last Convolve
    columns : the names and patterns of ``X``, without the intercept
    dummies : names and patterns of the columns that are contrasts themselves
    dummy_test : ``t`` or ``f``
    digest : a hash of the design, which tells the results of different models apart
    notes : the parts of the model that are passed over
    mask : the entities of ``Options.Mask``, unless it is the brain mask
    """

    path: Path
    selects: Filter
    instructions: tuple[Mapping[str, Any], ...]
    columns: tuple[str, ...]
    high_pass: float | None
    contrasts: tuple[Contrast | FContrast, ...]
    dummies: tuple[str, ...]
    dummy_test: str
    digest: str
    notes: tuple[str, ...]
    mask: Filter


@dataclass(frozen=True)
class Node:
    """A Session, Subject or Dataset node. Its other fields are as those of a `StatsModel`.

    Attributes
    ----------
    sources : the name of each node that feeds it, with the filter of that edge
    columns : with `INTERCEPT`, if ``X`` has it
    """

    name: str
    level: str
    sources: tuple[tuple[str, Mapping[str, Any]], ...]
    group_by: tuple[str, ...]
    instructions: tuple[Mapping[str, Any], ...]
    columns: tuple[str, ...]
    formula: str | None
    contrasts: tuple[Contrast | FContrast, ...]
    dummies: tuple[str, ...]


@dataclass(frozen=True)
class HigherModel:
    """The nodes above the run, each after those that feed it."""

    path: Path
    selects: Filter
    nodes: tuple[Node, ...]


def read_stats_model(path: Path) -> StatsModel:
    """Read the Run node. All that would change the design and is unsupported is listed at once."""
    return _read(path, _interpret)


def read_higher_model(path: Path) -> HigherModel:
    """Read the nodes that the group level follows."""
    return _read(path, _higher)


def _read(path: Path, interpret: Callable[[Path, Mapping[str, Any]], Model]) -> Model:
    content = read_json(path)
    try:
        return interpret(path, content if "Nodes" in content else from_draft(content))
    except BadDataError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise BadDataError(
            f"{path} is not a valid BIDS Stats Model ({fault}). Check it against version 1.0 of "
            "that standard: a node of level Run needs Model.X, and contrasts need Name, "
            "ConditionList and Weights."
        ) from None


def _interpret(path: Path, content: Mapping[str, Any]) -> StatsModel:
    nodes = [node for node in content["Nodes"] if node["Level"].lower() == "run"]
    if len(nodes) != 1:
        raise BadDataError(f"{path} has {len(nodes)} nodes of level Run. Give it exactly one.")
    node, model = nodes[0], nodes[0]["Model"]
    notes = []
    if "Software" in model:
        notes.append(f"{path.name}: Model.Software is meant for other programs, and is not used.")
    if not set(_INTERCEPT) & set(model["X"]):
        notes.append(f"{path.name}: X has no intercept, but one is always fitted.")
    if "run" not in node.get("GroupBy", ["run"]):
        notes.append(f"{path.name}: GroupBy lacks run, but runs are always fitted one by one.")
    steps = list(node.get("Transformations", {}).get("Instructions", []))
    if hrf := model.get("HRF"):
        convolve = {"Name": "Convolve", "Input": hrf["Variables"], "Model": hrf["Model"]}
        steps.append({**convolve, **hrf.get("Parameters", {})})
    instructions = [_normalised(step) for step in steps]
    if unsupported := _unsupported(node, instructions):
        raise BadDataError(
            f"{path} uses what is not supported: {'; '.join(unsupported)}. Take these out."
        )
    column = partial(_column, instructions)
    columns = tuple(column(name) for name in model["X"] if name not in _INTERCEPT)
    cutoff = model.get("Options", {}).get("HighPassFilterCutoffHz")
    if cutoff is not None and not 0 <= cutoff < 1:
        raise ValueError(f"HighPassFilterCutoffHz is {cutoff}")
    mask = _mask(model.get("Options", {}).get("Mask") or {})
    parts = [list(map(_for_digest, steps)), columns, cutoff, *([mask] if mask else [])]
    design = json.dumps(parts, sort_keys=True)
    dummies = node.get("DummyContrasts", {"Contrasts": []})
    # FitLins's examples keep the older name of the list.
    chosen = dummies.get("Contrasts", dummies.get("Conditions", ["*"]))
    return StatsModel(
        path,
        entity_filter(content.get("Input", {}), f"{path}, Input"),
        tuple(instructions),
        columns,
        cutoff,
        tuple(_contrasts(node, column)),
        tuple(map(column, chosen)),
        _test(dummies),
        hashlib.sha256(design.encode()).hexdigest()[:12],
        tuple(notes),
        mask,
    )


def _mask(entities: Mapping[str, Any]) -> Filter:
    """Give nothing for the brain mask, which is the default."""
    wanted = {key: tuple(map(str, as_list(given))) for key, given in entities.items()}
    is_usual = wanted.items() <= {"desc": ("brain",), "suffix": ("mask",)}.items()
    return {} if is_usual else wanted


def _higher(path: Path, content: Mapping[str, Any]) -> HigherModel:
    given = {str(node.get("Name", f"node{n}")): node for n, node in enumerate(content["Nodes"], 1)}
    chain = [{"Source": a, "Destination": b} for a, b in pairwise(given)]
    sources: dict[str, list[tuple[str, Mapping[str, Any]]]] = {name: [] for name in given}
    edges: list[Any] = content.get("Edges") or chain
    for edge in edges:
        if unknown := {edge["Source"], edge["Destination"]} - given.keys():
            raise ValueError(f"an edge names {min(unknown)!r}, which is no node")
        sources[edge["Destination"]].append((edge["Source"], dict(edge.get("Filter", {}))))
    graph = {name: [source for source, _ in own] for name, own in sources.items()}
    nodes = []
    for name in TopologicalSorter(graph).static_order():
        node, level = given[name], given[name]["Level"].lower()
        if level == "run":
            continue
        if level not in _LEVELS or any(given[s]["Level"].lower() == "dataset" for s in graph[name]):
            raise ValueError(f"the node {name!r} has an unknown Level, or follows a Dataset node")
        nodes.append(_node(path, name, node, tuple(sources[name]) or (("", {}),)))
    selects = entity_filter(content.get("Input", {}), f"{path}, Input")
    return HigherModel(path, selects, tuple(nodes))


def _node(path: Path, name: str, node: Mapping[str, Any], sources: Any) -> Node:
    def column(word: Any) -> str:
        return INTERCEPT if word in _INTERCEPT else str(word)

    model, level = dict(node.get("Model", {})), node["Level"].lower()
    formula, kind = model.pop("Formula", None), model.pop("Type", "glm")
    steps = [_normalised(s) for s in node.get("Transformations", {}).get("Instructions", [])]
    unsupported = _unsupported({**node, "Model": model}, steps)
    unsupported += [f"Model.Type {kind}"] * (kind.lower() not in ("glm", "meta"))
    if unsupported:
        raise BadDataError(
            f"{path}: the node {name!r} uses what is not supported: {'; '.join(unsupported)}. "
            "Take these out."
        )
    dummies = node.get("DummyContrasts", {"Contrasts": []})
    return Node(
        name,
        level,
        sources,
        tuple(node.get("GroupBy", [*_LEVELS[level], "contrast"])),
        tuple(steps),
        tuple(map(column, model.get("X", ()))),
        formula,
        tuple(_contrasts(node, column)),
        tuple(map(column, dummies.get("Contrasts", dummies.get("Conditions", ["*"])))),
    )


def _unsupported(node: Mapping[str, Any], instructions: list[dict[str, Any]]) -> list[str]:
    model = node["Model"]
    found = [key for key in node if key not in _NODE_KEYS]
    parts = [("Model", model), *((key, model.get(key, {})) for key in ("Options", "HRF"))]
    parts += [("Convolve", step) for step in instructions if step["name"] == "Convolve"]
    found += [f"{name}.{key}" for name, part in parts for key in part if key not in _KEYS[name]]
    if model.get("Type", "glm").lower() != "glm":
        found.append(f"Model.Type {model['Type']}")
    if (aggregate := model.get("Options", {}).get("Aggregate")) not in (None, "none"):
        found.append(f"Options.Aggregate {aggregate}")
    transformer = node.get("Transformations", {}).get("Transformer", "pybids-transforms-v1")
    if transformer != "pybids-transforms-v1":
        found.append(f"the Transformer {transformer}")
    for step in instructions:
        if step["name"] not in NAMES or "dense" in step:
            found.append(f"the transformation {step['name']}{' (Dense)' * ('dense' in step)}")
        elif step["name"] == "Convolve" and step["model"] not in _RESPONSES:
            found.append(f"the HRF {step['model']}")
        for query in as_list(step.get("query", [])):
            try:
                parse_query(query, (*step["input"], *as_list(step.get("by", []))))
            except ValueError as error:
                found.append(f"a Filter in which {error}")
    return found


def _normalised(step: Mapping[str, Any]) -> dict[str, Any]:
    """Spell keys, names and responses in one way, as models in the wild do not."""
    plain = {
        re.sub("(?<=[a-z])(?=[A-Z])|(?<=FIR)(?=D)", "_", k).lower(): v for k, v in step.items()
    }
    plain.pop("description", None)
    if not plain.get("dense"):
        plain.pop("dense", None)
    if "group_by" in plain:
        plain["groupby"] = plain.pop("group_by")
    plain["name"] = next((n for n in NAMES if n.lower() == plain["name"].lower()), plain["name"])
    plain["input"] = [str(name) for name in as_list(plain["input"])]
    if plain["name"] == "Convolve":
        response = plain.get("model", "spm").replace(" ", "").lower()
        plain["model"] = _RESPONSES.get(response, response)
        if not all(isinstance(delay, int) and delay >= 0 for delay in plain.get("fir_delays", ())):
            raise ValueError("FIR delays must be whole numbers of volumes, from 0")
    return plain


def _for_digest(step: Mapping[str, Any]) -> dict[str, Any]:
    """Give an instruction in the form that the digests in stored results were made of."""
    own = _normalised(step)
    plain = {key: value for key, value in step.items() if key != "Description"}
    return plain | {key.title(): own[key] for key in ("input", "model") if key in own}


def _column(instructions: list[dict[str, Any]], name: Any) -> str:
    """Give the design's name of a column. pybids calls a delay NAME_2, and nilearn NAME_delay_2."""
    if name in _INTERCEPT:
        return "constant"
    stem, _, delay = str(name).rpartition("_")
    fir = [each for step in instructions if step.get("model") == "fir" for each in step["input"]]
    is_delay = delay.strip("*?0123456789") == "" and not stem.endswith("_delay")
    is_own = any(name == each for each in fir)
    return f"{stem}_delay_{delay}" if is_delay and matches(stem, fir) and not is_own else str(name)


def _test(item: Mapping[str, Any]) -> str:
    test = str(item.get("Test", "t")).lower()
    if test not in ("t", "f", "pass"):
        raise ValueError(f"there is no Test {test}")
    return test.replace("pass", "t")


def _contrasts(
    node: Mapping[str, Any], column: Callable[[Any], str]
) -> Iterator[Contrast | FContrast]:
    for item in node.get("Contrasts", []):
        name, numbers = str(item["Name"]), item["Weights"]
        table = numbers if numbers and isinstance(numbers[0], list) else [numbers]
        rows = [_weights(name, list(map(column, item["ConditionList"])), row) for row in table]
        if _test(item) == "f" or ("Test" not in item and len(rows) > 1):
            yield FContrast(name, tuple(rows))
        elif len(rows) > 1:
            raise ValueError(f"{name!r} has several rows of weights, so needs the Test F")
        else:
            yield Contrast(name, rows[0])


def _weights(name: str, columns: list[str], numbers: list[Any]) -> dict[str, float]:
    if len(numbers) != len(columns):
        raise ValueError(f"{name!r} needs one weight for each condition")
    weights: dict[str, float] = {}
    for column, number in zip(columns, numbers, strict=True):
        weights[column] = weights.get(column, 0) + float(Fraction(number))
    if not any(weights.values()) or not all(map(math.isfinite, weights.values())):
        raise ValueError(f"{name!r} has no weight but zero")
    return {column: weight for column, weight in weights.items() if weight}
