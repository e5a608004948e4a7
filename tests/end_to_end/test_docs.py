"""The manual's examples run as they are typed, and what it names exists."""

import ast
import doctest
import glob
import inspect
import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_spatial as bs
from bids_spatial.cli import main
from bids_spatial.cli.parser import build_parser, parse
from bids_spatial.report.methods.bibliography import references
from bids_spatial.simulate.__main__ import main as simulate
from docs import generate

PROJECT = Path(__file__).parents[2]
PAGES = [*sorted(PROJECT.glob("*.md")), *sorted(PROJECT.glob("docs/**/*.md"))]
FUNCTIONS = {n: f for n, f in generate.public_objects().items() if inspect.isfunction(f)}
small_studies_warn = pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")


def examples(page, language):
    text = (PROJECT / "docs" / page).read_text("utf-8")
    return "\n".join(re.findall(rf"```(?:{language})\n(.*?)```", text, flags=re.DOTALL))


def commands(page):
    lines = examples(page, "bash|sh").replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@pytest.mark.slow
def test_the_walk_throughs_run(tmp_path, monkeypatch):
    """In this process, since starting eleven others would take as long again."""
    monkeypatch.chdir(tmp_path)
    for words in commands("usage.md"):
        words = [str(path) for word in words for path in sorted(glob.glob(word)) or [word]]  # noqa: PTH207
        if words[:3] == ["python", "-m", "bids_spatial.simulate"]:
            assert simulate(words[3:]) == 0
        else:
            assert words[0] == "bids-spatial" and main([*words[1:], "--nprocs=1"]) == 0
    assert (tmp_path / "patient-results" / "sub-01.html").exists()
    assert any(tmp_path.glob("trial-results/group/*_test-interaction_stat-pfwe_*.nii.gz"))
    assert len(list(tmp_path.glob("clinic-results/sub-*/**/*_stat-upper_desc-bspm_*.gz"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("page", "made"), [("python.md", "model.npz"), ("simulation.md", "study")])
def test_the_python_examples_run(page, made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(examples(page, "python"), {})
    assert (tmp_path / made).exists()


@pytest.mark.slow
@small_studies_warn
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, shape = np.random.default_rng(0), (8, 8, 6)

    def image(values):
        return nib.Nifti1Image(np.asarray(values, np.float32), np.diag([3.0, 3, 3, 1]))

    files = {
        "z": rng.normal(size=shape),
        "mask": np.ones(shape),
        "atlas": 1 + np.indices(shape)[1] // 2,
        "bold": np.pad(100 + rng.normal(size=(*shape, 40)), [(2, 2)] * 3 + [(0, 0)]),
    }
    for name, values in files.items():
        image(values).to_filename(f"{name}.nii.gz")
    events = {"onset": [10, 50], "duration": 15, "trial_type": "task"}
    pd.DataFrame(events).to_csv("events.tsv", sep="\t", index=False)
    maps = [[image(rng.normal(size=shape)) for _ in range(2)] for _ in range(10)]
    bs.save_bspm(bs.fit_bspm(maps[:9]), "model.npz")
    runner, parser = doctest.DocTestRunner(verbose=False), doctest.DocTestParser()
    for name, function in FUNCTIONS.items():
        names = {"bs": bs, "np": np, "maps": maps}
        result = runner.run(parser.get_doctest(inspect.getdoc(function), names, name, None, None))
        assert result.attempted and not result.failed, name


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_says_what_it_returns(name):
    text, returned = inspect.getdoc(FUNCTIONS[name]), FUNCTIONS[name].__annotations__["return"]
    assert "\nExamples\n" in text and (returned is None or "\nReturns\n" in text)


def test_editors_see_the_names_that_load_lazily():
    nodes = ast.walk(ast.parse(inspect.getsource(bs)))
    imports = [n for n in nodes if isinstance(n, ast.ImportFrom) and "bids_spatial" in n.module]
    seen = {alias.name: node.module for node in imports for alias in node.names}
    assert set(seen) == set(bs.__all__) >= {name for own in bs._HOMES.values() for name in own}
    assert all(getattr(bs, n).__module__ == module for n, module in seen.items() if n[0] != "_")


def test_the_generated_pages_are_current():
    for path, text in generate.pages().items():
        assert path.read_text("utf-8") == text, f"{path.name} is out of date: run make docs"


def test_every_cited_work_is_in_the_bibliography():
    known = {
        (author.last_names[-1], entry.fields.get("year"))
        for entry in references().values()
        for author in entry.persons["author"]
    }
    surname = r"[A-Z][^\W\d_]*[a-z](?:-[A-Z][a-z]+)?"
    citation = rf"({surname})(?:'s)?(?: et al\.)?,? \(?((?:19|20)\d\d)[a-z]?[),;]"
    sources = [*PROJECT.glob("bids_spatial/**/*.py"), *PROJECT.glob("boilerplate/**/*.txt"), *PAGES]
    texts = (" ".join(p.read_text("utf-8").split()) for p in sources if p.name != "references.md")
    cited = {found for text in texts for found in re.findall(citation, text)}
    assert ("Taskinen", "2001") in cited and cited - known == set()


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_flags_and_commands_are_valid(page):
    text = page.read_text("utf-8")
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
    if page.name not in ("simulation.md", "validation.md", "performance.md"):
        known = set(re.findall(r"--[a-z0-9-]+", build_parser().format_help()))
        named = set(re.findall(r"`(--[a-z0-9-]*[a-z0-9])[ `]", text))
        assert named <= known
    for words in commands(page):
        if words[0].endswith("bids-spatial"):
            parse(words[1:])
