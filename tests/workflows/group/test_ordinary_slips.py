"""Columns as people fill them in, through the command and through Python."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_spatial as bs
from bids_spatial.cli import main
from bids_spatial.derivatives.formats import p_as_float32
from bids_spatial.errors import BadDataError
from tests.support.group_studies import BRAIN, SHAPE, Maps

LABELS = [f"{number:02}" for number in range(1, 25)]
RNG = np.random.default_rng(0)
NOISE = 0.3 * RNG.normal(size=(24, 2, *SHAPE))
SITE = np.repeat([1, 2, 3], 8)
GROUP = list("cccccccp" + "cppppppp" + "cccccccp")
IQ, MONTHS = RNG.integers(80, 130, 24), RNG.integers(240, 840, 24)
QUICK = ("--analyses=st", "--st-permutations=19", "--st-bootstrap=2")
REGIONS = np.ones(BRAIN.sum(), int)
SLIPS = {
    "code": ({"iq": [*IQ[:3], -9999, *IQ[4:]]}, "-9999 in column iq looks like a code"),
    "high code": ({"iq": [*IQ[:3], 999, *IQ[4:]]}, "999 in column iq looks like a code"),
    "collinear": ({"age": (MONTHS / 12).round(1), "months": MONTHS}, "months nearly follows from"),
    "birth year": ({"age": MONTHS / 12, "born": 2020 - MONTHS // 12}, "born nearly follows from"),
    "case": ({"sex": list("MFMm" * 6)}, "spell them alike"),
    "dates": ({"scanned": [f"2020-03-{day}" for day in LABELS]}, "scanned holds dates"),
}


@pytest.fixture
def maps(tmp_path):
    maps = Maps(tmp_path, subjects=(), sessions=())
    for label, site, noise in zip(LABELS, SITE, NOISE, strict=True):
        maps.save(np.float32((2 * (site == 2) + noise[0]) * BRAIN), label)
    return maps


def saved(maps, test, stat):
    (path,) = maps.out.glob(f"group/*_test-{test}_stat-{stat}_*.nii.gz")
    return nib.load(path).get_fdata()[BRAIN]


@pytest.mark.parametrize("word", ["site", "C(ward)"])
def test_coded_sites_make_no_group_effect(maps, capsys, word):
    name = word.strip("C()")
    maps.participants(LABELS, group=GROUP, **{name: SITE})
    assert main(maps.command(*QUICK, "--group-column=group", "--covariates", word)) == 0
    assert f"{name} is categorical, with the levels 1, 2, 3" in capsys.readouterr().err
    assert abs(saved(maps, "group", "effect").mean()) < 0.05
    values = 2 * (SITE == 2)[:, None, None] + NOISE[:, :1, BRAIN]
    fit = bs.fit_st(values, REGIONS, GROUP, pd.DataFrame({word: SITE}))
    effect = fit.test("group", n_permutations=19).voxels["effect"]
    np.testing.assert_allclose(effect, saved(maps, "group", "effect"), atol=1e-5)


def test_doses_and_a_true_999_stay_numbers(maps, capsys):
    maps.participants(LABELS, dose=SITE, score=[999, *(IQ[1:] * 7)])
    assert main(maps.command("--covariates", "dose", "score", "--dry-run")) == 0
    said = capsys.readouterr()
    assert "dose is a number, from 1 to 3" in said.out and "score is a number" in said.out
    assert not said.err


@pytest.mark.parametrize(("columns", "message"), SLIPS.values(), ids=SLIPS)
def test_a_slip_in_a_covariate_is_refused_by_every_route(maps, capsys, columns, message):
    maps.participants(LABELS, **columns)
    assert main(maps.command("--covariates", *columns)) == 65
    said = capsys.readouterr().err
    assert message in said and ("code" not in message or "participants.tsv, line 5" in said)
    values, table = NOISE[:, :, BRAIN], pd.DataFrame(columns)
    with pytest.raises(BadDataError, match=message):
        bs.fit_st(values, REGIONS, covariates=table)
    with pytest.raises(BadDataError, match=message):
        bs.fit_bspm(values, BRAIN, REGIONS, table, voxel_size=3)


@pytest.mark.parametrize("role", ["group", "block"])
def test_a_missing_code_is_no_group_or_family(maps, capsys, role):
    codes = [*SITE[:22], 999, 999]
    maps.participants(LABELS, x=codes)
    assert main(maps.command(f"--{role}-column=x")) == 65
    assert "line 24: 999 in column x" in capsys.readouterr().err
    with pytest.raises(BadDataError, match="code for a missing value"):
        bs.fit_st(NOISE[:, :, BRAIN], REGIONS, **{f"{role}s": codes})


def test_a_missing_code_is_no_time(tmp_path, capsys):
    maps, months = Maps(tmp_path), [[0, 6], [0, 7], [0, -9999], [0, 5], [0, 6], [0, 8]]
    for label, (first, second) in zip(LABELS, months, strict=False):
        maps.sessions(label, f"session_id\tmonths\nses-1\t{first}\nses-2\t{second}\n")
    assert main(maps.command("--time-column=months")) == 65
    assert "sub-03_sessions.tsv, line 3: -9999" in capsys.readouterr().err
    with pytest.raises(BadDataError, match="code for a missing value"):
        bs.fit_st(NOISE[:6, :, BRAIN], REGIONS, times=months)


def test_a_table_of_maps_may_be_a_workbook(maps, tmp_path):
    table = pd.DataFrame({"participant_id": LABELS, "effect": map(str, map(maps.path, LABELS))})
    table.assign(iq=IQ).to_excel(tmp_path / "maps.xlsx", index=False)
    study = maps.study("--maps-table", tmp_path / "maps.xlsx", "--covariates=iq")
    assert study.design.subjects == tuple(LABELS)
    assert study.design.covariates["iq"][:, 0].tolist() == IQ.tolist()


def test_less_is_the_mirror_of_greater(tmp_path):
    values, tables = (NOISE[:12, 0] + 0.5 * (np.indices(SHAPE)[0] < 4)) * BRAIN, []
    for side, sign in (("greater", 1), ("less", -1)):
        maps = Maps(tmp_path / side, subjects=(), sessions=())
        for label, own in zip(LABELS, values, strict=False):
            maps.save(np.float32(sign * own), label)
        assert main(maps.command(*QUICK, "--st-permutations=99", f"--st-alternative={side}")) == 0
        tables.append(pd.read_csv(next(maps.out.glob("group/*tfce_clusters.tsv")), sep="\t"))
        test = bs.fit_st(sign * values[:, None, BRAIN], REGIONS).test("mean", 99, alternative=side)
        assert test.tdp((np.indices(SHAPE)[0] < 4)[BRAIN]) > 0.8
    assert tables[0].tdp[0] > 0.8
    pd.testing.assert_frame_equal(*(table[["voxels", "tdp"]] for table in tables))


def test_a_saved_p_of_exactly_the_level_is_significant(maps):
    """With 19 flips, no p is below 0.05."""
    assert main(maps.command(*QUICK)) == 0
    table = pd.read_csv(next(maps.out.glob("group/*tfce_clusters.tsv")), sep="\t")
    assert (saved(maps, "mean", "ptfce") <= 0.05).sum() == table.voxels.sum() > 0
    test = bs.fit_st([maps.path(label) for label in LABELS]).test("mean", 19)
    for name in ("p_tfce", "p_fwe"):
        found = test.to_image(name).get_fdata() <= 0.05
        assert found.sum() == (test.voxels[name] <= 0.05).sum() > 0


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_every_usual_level_is_stored_on_its_own_side(kind):
    levels = np.array([0.1, 0.05, 0.025, 0.01, 0.005, 0.001, 1, 0])
    stored = p_as_float32(levels.astype(kind))
    assert (stored.astype(float) <= levels).all()
    np.testing.assert_allclose(stored, levels, rtol=2e-7)
    assert (p_as_float32(levels[:6] * 1.000001) > levels[:6]).all()
