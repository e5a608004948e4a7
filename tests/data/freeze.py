"""Freeze what a release offers and stores, for ``tests/end_to_end/test_release.py``.

With a checkout of that release on the path: ``python freeze.py NAME EMPTY_FOLDER``.
"""

import inspect
import json
import re
import shutil
import sys
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np

import bids_spatial as bs
from bids_spatial import errors, simulate
from bids_spatial.cli import main
from bids_spatial.cli.parser import build_parser

GROUP = ["--covariates", "age", "--st-permutations", "99", "--moran-shifts", "39"]
GROUP += ["--bspm-folds", "3", "--nprocs", "1"]


def arguments(function):
    """Each argument's name, and whether it may be given by position."""
    given = inspect.signature(function).parameters.values()
    return [[p.name, p.kind == p.POSITIONAL_OR_KEYWORD] for p in given]


def members(result):
    """Public attributes: the arguments of a method, the columns of a table, or else None."""
    found = {}
    for name in dir(result):
        if not name.startswith("_"):
            value = getattr(result, name)
            columns = list(value.columns) if hasattr(value, "to_csv") and value.ndim == 2 else None
            found[name] = arguments(value) if inspect.ismethod(value) else columns
    return found


def documented(result, docs):
    """The members that the docs promise: those used in an example, or listed under the class."""
    text = "\n".join(path.read_text() for path in docs.rglob("*.md"))
    sections = re.findall(rf"(?ms)^## {type(result).__name__}\b.*?(?=^## )", text + "\n## ")
    listed = re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", "".join(sections))))
    used = re.findall(r"[.`](\w+)", (docs / "python.md").read_text())
    return {name: each for name, each in members(result).items() if name in {*listed, *used}}


def made_up():
    rng = np.random.default_rng(0)
    mask = np.ones((8, 8, 6), bool)
    regions = 1 + np.argwhere(mask)[:, 0] // 2
    maps = rng.normal(size=(16, 1, mask.sum())) + rng.normal(size=(16, 2, mask.sum()))
    return mask, regions, maps, rng.uniform(20, 70, 16)


def results():
    """One of each kind of result that docs/python.md offers."""
    mask, regions, maps, age = made_up()
    z = maps[0, 0].reshape(mask.shape) + 5 * (regions == 1).reshape(mask.shape)
    fit = bs.smooth(z, mask, method="cwas", seed=0, voxel_size=3)
    st = bs.fit_st(maps, regions, groups=["a", "b"] * 8, covariates={"age": age})
    model = bs.fit_bspm(maps[:14], mask, regions, covariates={"age": age[:14]}, voxel_size=3)
    image = nib.Nifti1Image(z, np.diag([3.0, 3, 3, 1]))
    return {
        "detect_activation": bs.detect_activation(image),
        "smooth": fit,
        "decide": bs.decide(fit),
        "fit_st": st,
        "test": st.test(sessions=[-1, 1], n_permutations=99, mask=mask),
        "moran": bs.moran(maps[:, 1].mean(axis=0), regions),
        "validate_networks": bs.validate_networks(maps, mask, labels=regions),
        "fit_bspm": model,
        "predict": model.predict(maps[14:, 0], {"age": age[14:]}),
        "detect_change": model.detect_change(maps[14, 0], maps[14, 1], {"age": age[14:15]}),
    }


def interface():
    """Flags with their choices, functions with their arguments, and exit codes."""
    functions = {name: each for name in bs.__all__ if inspect.isfunction(each := getattr(bs, name))}
    functions |= {name: getattr(simulate, name) for name in ("simulate_study", "simulate_maps")}
    return {
        "flags": {
            flag: list(action.choices or ())
            for action in build_parser()._actions
            for flag in action.option_strings
        },
        "functions": {name: arguments(function) for name, function in functions.items()},
        "exit_codes": {n: e.exit_code for n, e in vars(errors).items() if hasattr(e, "exit_code")},
    }


def outputs(tree):
    """The files of one subject and of the group, with the columns of each table."""
    found = {}
    for path in sorted(tree.rglob("*")):
        name = path.relative_to(tree).as_posix()
        if path.is_file() and not re.search(r"sub-(?!01)|\w/.*\.json$", name):
            table = name.endswith(".tsv") and not name.endswith("_design.tsv")
            found[name] = path.read_text().partition("\n")[0].split("\t") if table else []
    return found


def write_tree(folder):
    """Simulate a study, and run both levels."""
    study, tree = folder / "study", folder / "tree"
    simulate.simulate_study(
        study, size="tiny", subjects=6, voxel_size=18, conditions=["left"], rest=True
    )
    assert main([study, tree, "participant", "--nprocs", "1"]) == 0
    assert main([study, tree, "group", *GROUP]) == 0
    return study, tree


def freeze(name, folder):
    study, tree = write_tree(folder)
    made = results()
    listing = interface() | {"outputs": outputs(tree)}
    docs = Path(bs.__file__).parents[1] / "docs"
    listing["results"] = {key: documented(result, docs) for key, result in made.items()}
    lines = ",\n".join(
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n }"
        for part, entries in listing.items()
    )
    Path(__file__).with_name(f"{name}.json").write_text(f"{{\n{lines}\n}}\n")

    _, _, maps, age = made_up()
    bs.save_bspm(made["fit_bspm"], folder / "model.npz")
    stored = {"baseline": maps[14:, 0], "age": age[14:]}
    for published in (False, True):
        prediction = bs.load_bspm(folder / "model.npz").predict(
            stored["baseline"], {"age": stored["age"]}, published=published
        )
        stored[f"published_{published}"] = [prediction.mean, prediction.lower, prediction.upper]
    np.savez(folder / "predictions.npz", **stored)

    shutil.rmtree(study / "sourcedata")
    for path in [*study.rglob("*.nii.gz"), *study.rglob("sub-*.tsv"), *tree.glob("*.html")]:
        path.unlink()
    links = tree / "dataset_description.json"
    links.write_text(links.read_text().replace(folder.as_uri(), "file:///data"))
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz"), "w:xz") as archive:
        for path in sorted(folder.iterdir()):
            archive.add(path, path.name)


if __name__ == "__main__":
    freeze(sys.argv[1], Path(sys.argv[2]))
