"""Models in the drafts of BIDS Stats Models before 1.0, as most of FitLins's examples are."""

from collections.abc import Mapping
from typing import Any

_RENAMED = {"weights": "Weights", "type": "Test", "Type": "Test"}


def from_draft(content: Mapping[str, Any]) -> dict[str, Any]:
    """Rewrite ``Steps`` as ``Nodes``."""
    if "Steps" not in content:
        raise KeyError("Nodes")
    return {**content, "Nodes": [_node(step) for step in content["Steps"]]}


def _node(step: Mapping[str, Any]) -> dict[str, Any]:
    node = {"Name": step["Level"].lower(), **step}
    node["Transformations"] = {"Instructions": step.get("Transformations", [])}
    node["Contrasts"] = [
        {_RENAMED.get(key, key): value for key, value in contrast.items()}
        for contrast in step.get("Contrasts", [])
    ]
    if dummies := node.pop("AutoContrasts", None) or node.pop("DummyContrasts", None):
        named = dummies.get("Conditions", True) if isinstance(dummies, Mapping) else dummies
        node["DummyContrasts"] = {} if named is True else {"Contrasts": named}
    return node
