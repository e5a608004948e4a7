import json
import shutil

import pandas as pd
import pytest

from bids_spatial.cli import main
from bids_spatial.report.figures import charts
from bids_spatial.simulate import simulate_maps
from tests.support.pages import HOSTILE, pictures_of, text_of


def rebuild(out, level, *more):
    return main([out.parent / "gone", out, level, "--reports-only", "--nprocs", "1", *more])


def test_the_subject_report_states_what_the_files_hold(results):
    text = text_of(results / "sub-01.html")
    clusters = pd.read_csv(next(results.glob("sub-01/ses-1/func/*cwas_clusters.tsv")), sep="\t")
    assert f"in {len(clusters)} cluster" in text
    assert "({x:.0f}, {y:.0f}, {z:.0f}) mm".format(**clusters.iloc[0]) in text
    assert "1 run with 48 volumes, 2 left out" in text
    pictures = pictures_of(results / "sub-01.html")
    bars = [
        [label.text for label in pictures[f"Slices: {title}"].iter() if label.text][-4:]
        for title in ("First level", "Gaussian, 6 mm", "CWAS")
    ]
    assert bars[0] == bars[1] == bars[2]
    assert bars[0][-1] == "z score"


def test_the_group_report_states_what_the_files_hold(results):
    text = text_of(results / "group.html")
    scores = pd.read_csv(next(results.glob("group/*desc-bspm_scores.tsv")), sep="\t", index_col=0)
    assert f"with an error of {scores.loc['bspm', 'rmse']:.3g}" in text
    tests = pd.read_csv(next(results.glob("group/*moran_tests.tsv")), sep="\t")
    assert f"Moran's I is {tests['statistic'][0]:.3g}" in text
    assert 'href="sub-06.html"' in (results / "group.html").read_text("utf-8")
    labels = "".join(pictures_of(results / "group.html")["Slices: Networks"].itertext())
    assert "cluster" in labels or HOSTILE[:8] in labels


@pytest.mark.parametrize(("level", "name"), [("participant", "sub-02"), ("group", "group")])
def test_reports_only_needs_no_input_and_gives_the_same_bytes(copy, results, level, name, capsys):
    for path in (copy / f"{name}.html", *copy.glob("logs/CITATION.*")):
        path.unlink()
    others = {path: path.stat().st_mtime_ns for path in copy.rglob("*") if path.is_file()}
    assert rebuild(copy, level, "--participant-label", "02") == 0
    assert capsys.readouterr().out == f"Report: {copy / name}.html\n"
    for path in (f"{name}.html", "logs/CITATION.tex"):
        assert (copy / path).read_bytes() == (results / path).read_bytes()
    assert all(path.stat().st_mtime_ns == time for path, time in others.items())


def test_a_smoothers_results_from_an_earlier_map_are_pointed_out(copy):
    assert "results are stale" not in text_of(copy / "sub-01.html")
    first, second = sorted(copy.glob("sub-01/*/func/*_stat-z_statmap.nii.gz"))
    shutil.copy(second, first)
    assert rebuild(copy, "participant", "--participant-label", "01") == 0
    assert "results are stale" in text_of(copy / "sub-01.html")


def test_reports_only_says_what_is_missing(copy, tmp_path, capsys):
    assert rebuild(tmp_path / "empty", "participant") == 66
    assert not (tmp_path / "empty").exists()
    assert rebuild(copy, "participant", "--participant-label", "99") == 18
    assert "sub-99" in capsys.readouterr().err
    shutil.rmtree(copy / "group")
    assert rebuild(copy, "group") == 66


def test_a_lost_file_costs_only_its_figure(copy):
    next(copy.glob("sub-01/ses-1/func/*stat-tsnr_statmap.nii.gz")).unlink()
    assert rebuild(copy, "participant", "--participant-label", "01") == 1
    page = (copy / "sub-01.html").read_text("utf-8")
    assert page.count("“Mask and signal” could not be shown") == 1
    assert "statmap.nii.gz (missing)" in page
    assert "Slices: CWAS" in pictures_of(copy / "sub-01.html")


def test_runs_redraw_only_what_changed_or_failed(tmp_path, monkeypatch, capsys):
    study, out = tmp_path / "study", tmp_path / "out"
    simulate_maps(study, size="tiny", subjects=2, sessions=0, conditions=["left"])
    command, report = [study, out, "participant", "--nprocs", "1"], out / "sub-01.html"
    assert main([*command, "--dry-run"]) == 0
    assert not out.exists()

    next(study.rglob("sub-02*stat-z_statmap.nii.gz")).write_bytes(b"")
    with monkeypatch.context() as patch:
        patch.setattr(charts, "traces", lambda *_: 1 / 0)
        assert main(command) in (65, 66)  # that of sub-02
    assert "ZeroDivisionError" in next(out.glob("logs/crash-report-sub-01-*")).read_text()
    assert list(out.glob("sub-01/func/*desc-cwas_dseg.nii.gz"))
    assert f"Report: {report}" in capsys.readouterr().out
    assert "The analysis of this subject failed" in text_of(out / "sub-02.html")

    command += ["--participant-label", "01"]
    assert main(command) == 0
    assert "The sampler converged" in text_of(report)
    written = report.stat().st_mtime_ns
    assert main(command) == 0
    assert report.stat().st_mtime_ns == written
    assert main([*command, "--loss-k1", "3"]) == 0
    assert "3 for a miss" in text_of(report)
    assert "12 for a miss" not in (out / "logs/CITATION.md").read_text("utf-8")


def test_a_failed_analysis_says_why(copy):
    path = copy / "group/log/step-analyses_record.json"
    record = json.loads(path.read_text())
    row = next(row for row in record["summary"]["analyses"] if row["analysis"] == "st")
    row.update(status="failed", reason="the design is singular")
    path.write_text(json.dumps(record))
    for step in ("st", "moran", "bspm"):
        next(copy.glob(f"group/log/*step-{step}_record.json")).unlink()
    assert rebuild(copy, "group") == 0
    text = text_of(copy / "group.html")
    assert "Spatio-temporal model failed: the design is singular" in text
    assert "autoregressive model of Derado" not in text
