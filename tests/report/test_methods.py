import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from pybtex.database import parse_string

from bids_spatial.derivatives import Tree, read_records
from bids_spatial.report.methods import citation, markup
from bids_spatial.report.methods import text as methods
from bids_spatial.report.methods.bibliography import BOILERPLATE, references
from bids_spatial.report.methods.text import Passage
from bids_spatial.smoothers import SMOOTHERS, Smoother


def described(*records):
    passages, failures = methods.passages(records)
    assert not failures
    return markup.as_markdown(methods.chapters(passages))


def record_of(results, step, **settings):
    record = next(each for each in read_records(Tree(results), "01") if each.step == step)
    return replace(record, settings={**record.settings, **settings})


def test_the_four_files_cover_both_levels_and_agree(results):
    md, html, tex, bib = (
        (results / f"logs/CITATION.{form}").read_text("utf-8")
        for form in ("md", "html", "tex", "bib")
    )
    numpy = record_of(results, "glm").versions["numpy"]
    for text in (md, html, tex):
        for words in ("Glover", "CWAS", "over 99 ", "3-fold", "Moran", f"NumPy {numpy}"):
            assert words in text
        assert "PET" not in text
        assert not re.search(r"[a-z]\.[A-Z][a-z]+ ", text)  # sentences run together
        assert "<script>" not in text
    assert r"\textless{}/script\textgreater{}\$x\textasciicircum{}\{\$\&@a" in tex
    cited = {key for keys in re.findall(r"\\cite[pt]\{(.*?)\}", tex) for key in keys.split(",")}
    assert cited == set(re.findall(r"^@\w+\{(\w+),", bib, re.MULTILINE))
    assert "taskinen2001" not in cited
    assert md.count("\n- ") == html.count("<li>") == len(cited)


@pytest.mark.parametrize(
    ("step", "settings", "words"),
    [
        (
            "glm",
            {"hrf": "spm+derivative"},
            "SPM haemodynamic response and its temporal derivative.",
        ),
        ("glm", {"high_pass": 0.008}, "cutoff of 0.008 Hz"),
        ("glm", {"high_pass": 0}, "No drift was modelled"),
        ("glm", {"fd_threshold": 0.5}, "displacement above 0.5 mm"),
        ("glm", {"confounds": ["acompcor"]}, "acompcor, with 6 CompCor components"),
        ("glm", {"noise_model": "ols"}, "modelled as white"),
        ("cwas", {"prior": [1.0, 3.0]}, "Beta(1, 3)"),
        ("cwas", {"sweeps": 70, "burn_in": 0}, "kept 70 sweeps each, after a burn-in of 0."),
        ("cwas", {"quantile": 0.99}, "0.99 quantile"),
    ],
)
def test_the_text_follows_the_settings(results, step, settings, words):
    assert words in described(record_of(results, step, **settings))
    assert words not in described(record_of(results, step))


def test_the_group_statistic_of_an_earlier_release_is_described_as_it_was(results):
    record = next(each for each in read_records(Tree(results), None) if each.step == "st")
    tests = {
        name: {key: value for key, value in test.items() if key != "pooling_limit"}
        for name, test in record.summary["tests"].items()
    }
    now, then = (
        described(replace(record, summary=record.summary | new)) for new in ({}, {"tests": tests})
    )
    for words in ("borrowed was capped", "monotone transformation"):
        assert words in now
        assert words not in then
    assert "Standard errors were enlarged" in then
    assert "Standard errors were enlarged" not in now


def test_a_smoother_without_a_template_gets_a_plain_sentence(results, monkeypatch):
    monkeypatch.setitem(SMOOTHERS, "novel", Smoother("Novel", "taskinen2001"))
    monkeypatch.setitem(methods._CHAPTERS, "Smoothing and classification", ("novel",))
    record = replace(record_of(results, "cwas"), step="novel", settings={"width": 2}, summary={})
    assert "with the Novel model (Taskinen, 2001), with width = 2." in described(record)


def test_every_citation_is_in_the_bibliography():
    text = "".join(path.read_text("utf-8") for path in BOILERPLATE.rglob("*.txt"))
    keys = {*re.findall(r"@(\w+)", text), *(smoother.citation for smoother in SMOOTHERS.values())}
    assert keys - {None} <= references().keys()


def test_references_are_spelled_out_and_keep_their_bibtex():
    text = markup.as_markdown({"A": ["@derado2010 and [@taskinen2001; @numpy]."]})
    assert "Derado et al. (2010) and (Taskinen, 2001; Harris et al., 2020)." in text
    assert "dependence in fMRI data. Biometrics, 66(3):949\N{EN DASH}957, 2010. doi:10.1111" in text
    assert "van der Walt, S. J. et al. Array programming" in text
    everything = {"A": [f"@{key}" for key in references()]}
    assert dict(parse_string(markup.as_bibtex(everything), "bibtex").entries) == dict(references())


def test_jobs_that_share_a_folder_lose_no_passage_and_read_few(tmp_path, monkeypatch):
    tree = Tree(tmp_path)

    def job(number):
        (tmp_path / f"sub-{number}").mkdir(exist_ok=True)
        passage = Passage("glm", "task-a", f"Variant {number % 4}.")
        citation.file_passages(tree, f"sub-{number}", [passage])
        citation.write_citation(tree)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(job, range(40)))
    text = (tmp_path / "logs/CITATION.md").read_text("utf-8")
    assert re.findall(r"For part of task-a: Variant (\d)", text) == list("0123")

    parsed, parse = [], citation.json.loads
    monkeypatch.setattr(citation.json, "loads", lambda data: parsed.append(data) or parse(data))
    job(40)
    assert 4 <= len(parsed) <= 8
