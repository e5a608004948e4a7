import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_spatial as bs
from bids_spatial.cli import main
from bids_spatial.dataset.first_level.resolutions import read_pair
from bids_spatial.errors import BadDataError
from tests.support.phantoms import ball_phantom
from tests.support.split_runs import split_auditory

SHORT = ["--smoother-burn-in", "40", "--smoother-sweeps", "64"]
JOINT = ["mcar", "samcar1", "samcar2", "samcar3", "mixed"]
PHANTOM = ball_phantom(0, shape=(20, 20, 12))


@pytest.fixture(autouse=True)
def no_reports(request, monkeypatch):
    if "report" not in request.node.name:
        monkeypatch.setattr("bids_spatial.workflows.reports.run", lambda options: 0)


def run(dataset, output, *flags):
    return main([str(dataset), str(output), "participant", "--nprocs", "1", *SHORT, *flags])


def one(output, pattern):
    (path,) = output.glob(f"sub-*/func/{pattern}")
    return path


def read(output, pattern):
    return nib.load(one(output, pattern)).get_fdata()


def save(path, volume, size=3.0, shift=0.0):
    affine = np.diag([size, size, size, 1])
    affine[:3, 3] = size / 2 + np.array([shift, 0, 0])
    nib.Nifti1Image(np.asarray(volume, np.float32), affine).to_filename(path)
    return path


def halved(volume):
    return volume.reshape(10, 2, 10, 2, 6, 2).mean(axis=(1, 3, 5))


def maps_dataset(root, maps):
    """``maps`` gives the arguments of `save` for the entities of each z map."""
    (root / "sub-01" / "func").mkdir(parents=True)
    description = {"Name": "Maps", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    description["GeneratedBy"] = [{"Name": "test"}]
    (root / "dataset_description.json").write_text(json.dumps(description))
    for entities, arguments in maps.items():
        save(root / "sub-01" / "func" / f"sub-01_{entities}_stat-z_statmap.nii.gz", *arguments)
    return root


def noisy(seed):
    noise = np.random.default_rng(seed).normal(size=PHANTOM.mask.shape)
    return (PHANTOM.truth + noise) * PHANTOM.mask


@pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")
def test_each_flag_reaches_its_model(tmp_path):
    settings = {
        "cwas": {"prior": (1, 3), "weight_sd": 0.2},
        "gaussian": {"fwhm": 9},
        "rh": {"lambda2_limit": 0.02},
        "laplace": {"potential": "huber", "strength": 0.5, "width": 2, "null_share": 0.4},
    }
    settings["laplace"]["active_sd"] = 3
    flags = """--cwas-prior 1 3 --cwas-weight-sd 0.2 --gaussian-fwhm 9 --rh-lambda2-limit 0.02
        --laplace-potential huber --laplace-strength 0.5 --laplace-width 2 --laplace-null-share 0.4
        --laplace-active-sd 3 --smoother-chains 3 --loss-k1 9 --loss-k2 2 --loss-t 3
        --loss-quantile 0.9""".split()  # noqa: SIM905
    z, output = noisy(0).astype(np.float32), tmp_path / "out"
    dataset = maps_dataset(tmp_path / "in", {"task-a_contrast-x": [z]})
    assert run(dataset, output, *flags, "--smoother", *settings) == 0
    for method, own in settings.items():
        fit = bs.smooth(
            z, PHANTOM.mask, method, chains=3, burn_in=40, sweeps=64, **own, voxel_size=3
        )
        assert np.allclose(read(output, f"*mean_desc-{method}_statmap.nii.gz"), fit.mean, atol=1e-5)
        classes = bs.classify(fit, "published", k1=9, k2=2, t=3, quantile=0.9)
        assert np.array_equal(read(output, f"*desc-{method}Published_dseg.nii.gz"), classes)


@pytest.mark.slow
def test_single_map_smoothers_find_the_auditory_cortex(shared, tmp_path):
    dataset = split_auditory(shared, tmp_path / "in", {"acq-a": (0, 84, 1)}, slice(24, 29))
    methods = ["car", "bn", "rh", "laplace"]
    assert run(dataset, tmp_path / "out", "--noise-variance", "1", "--smoother", *methods) == 0
    for method in methods:
        clusters = pd.read_csv(one(tmp_path / "out", f"*desc-{method}_clusters.tsv"), sep="\t")
        peaks = clusters.nlargest(2, "peak")
        assert peaks["x"].abs().min() > 45
        assert peaks["y"].between(-45, 0).all()
    sidecar = json.loads(one(tmp_path / "out", "*stat-mean_desc-car_statmap.json").read_text())
    assert sidecar["Settings"]["noise_variance"] == 1


@pytest.mark.slow
def test_two_runs_of_haxby_with_their_report(shared, tmp_path):
    (tmp_path / "filter.json").write_text('{"bold": {"run": [1, 2]}}')
    flags = ["--bids-filter-file", str(tmp_path / "filter.json"), "--contrast", "fh=face - house"]
    output = tmp_path / "out"
    assert run(shared / "data" / "haxby", output, *flags, "--smoother", *JOINT) == 0
    z = read(output, "*stat-z_statmap.nii.gz")
    for method in JOINT:
        pooled = read(output, f"*objects_contrast-fh_stat-mean_desc-{method}_statmap.nii.gz")
        assert np.corrcoef(pooled[z != 0], z[z != 0])[0, 1] > 0.5
        table = pd.read_csv(one(output, f"*desc-{method}_correlations.tsv"), sep="\t")
        assert table[["first", "second"]].to_numpy().tolist() == [["run-01", "run-02"]]
    runs = [read(output, f"*run-0{n}_*stat-mean_desc-mcarRun_statmap.nii.gz") for n in (1, 2)]
    pooled = read(output, "*stat-mean_desc-mcar_statmap.nii.gz")
    assert np.allclose(sum(runs) / np.sqrt(2), pooled, atol=1e-3)
    assert "local correlation between the maps" in (output / "sub-1.html").read_text("utf-8")
    assert "SAMCAR III model of" in (output / "logs" / "CITATION.md").read_text("utf-8")


@pytest.mark.slow
def test_a_coarse_half_of_auditory_guides_the_other_in_a_report(shared, tmp_path):
    parts = {"acq-low": (0, 42, 2), "acq-high": (42, 84, 1)}
    dataset, output = (
        split_auditory(shared, tmp_path / "in", parts, slice(22, 30)),
        tmp_path / "out",
    )
    assert run(dataset, output, "--smoother", "svc") == 0
    clusters = pd.read_csv(one(output, "*acq-high*desc-svc_clusters.tsv"), sep="\t")
    assert sorted(np.sign(clusters["x"][:2])) == [-1, 1]
    assert clusters["x"][:2].abs().min() > 45
    assert read(output, "*stat-slope_desc-svc_statmap.nii.gz").shape == (53, 63, 8)
    assert "nearest neighbour" in (output / "logs" / "CITATION.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("over", "names"),
    [
        ("contrasts", ["task-a_contrast-x", "task-a_contrast-y", "task-a_contrast-z"]),
        ("tasks", ["task-a_contrast-x", "task-b_contrast-y"]),
    ],
)
def test_contrasts_and_tasks_keep_their_names(tmp_path, over, names):
    maps = {name: [(-1) ** k * noisy(k)] for k, name in enumerate(names)}
    dataset, output = maps_dataset(tmp_path / "in", maps), tmp_path / "out"
    flags = ["--smoother", "mcar", "--joint-over", over]
    assert run(dataset, output, *flags) == 0
    for k, name in enumerate(names):
        mean = read(output, f"*{name}_stat-mean_desc-mcar_statmap.nii.gz")
        assert np.mean((mean - (-1) ** k * PHANTOM.truth)[PHANTOM.mask] ** 2) < 0.7
    path = one(output, f"*{names[0]}_desc-mcar_correlations.tsv")
    table, written = pd.read_csv(path, sep="\t"), path.stat().st_mtime_ns
    assert table["smoothed"][0] < table["unsmoothed"][0] < 0
    assert run(dataset, output, *flags) == 0
    assert path.stat().st_mtime_ns == written


@pytest.mark.parametrize(("method", "reason"), [("mcar", "two or more runs"), ("svc", "two acq")])
def test_one_map_is_refused_after_the_other_smoothers_ran(tmp_path, capsys, method, reason):
    dataset = maps_dataset(tmp_path / "in", {"task-a_contrast-x": [noisy(0)]})
    assert run(dataset, tmp_path / "out", "--smoother", method, "gaussian") == 65
    assert reason in "".join(capsys.readouterr())
    assert read(tmp_path / "out", "*stat-mean_desc-gaussian_statmap.nii.gz").any()


def test_acquisitions_on_one_grid_need_the_coarse_one_named(tmp_path, capsys):
    maps = {f"task-a_acq-{label}_contrast-x": [noisy(k)] for k, label in enumerate("pq")}
    dataset, output = maps_dataset(tmp_path / "in", maps), tmp_path / "out"
    assert run(dataset, output, "--smoother", "svc") == 65
    assert "--coarse-acq" in "".join(capsys.readouterr())
    assert run(dataset, output, "--smoother", "svc", "--coarse-acq", "q") == 0
    assert "acq-p" in one(output, "*stat-mean_desc-svc_statmap.nii.gz").name


def pair(folder, shift=0.0, roll=0):
    coarse = np.roll(halved(noisy(0)), roll, axis=0)
    return (
        save(folder / "coarse.nii", coarse, 6.0, shift),
        save(folder / "coarse_mask.nii", halved(PHANTOM.mask) >= 0.5, 6.0, shift),
        save(folder / "fine.nii", noisy(1)),
        save(folder / "fine_mask.nii", PHANTOM.mask),
    )


def test_the_coarse_map_is_resampled_by_nearest_neighbour(tmp_path):
    values, mask, _ = read_pair(*pair(tmp_path))
    assert np.array_equal(mask, PHANTOM.mask)
    expected = np.kron(halved(noisy(0)), np.ones((2, 2, 2)))
    assert np.allclose(values[0, 6:14, 6:14, 4:8], expected[6:14, 6:14, 4:8], atol=1e-6)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [({"shift": 500}, "overlap by only 0%"), ({"shift": 12}, "masks"), ({"roll": 3}, "a shift of")],
)
def test_pairs_that_are_not_aligned_are_refused(tmp_path, fault, reason):
    with pytest.raises(BadDataError, match=f"not aligned.*{reason}"):
        read_pair(*pair(tmp_path, **fault))


def test_one_common_map_for_different_contrasts_is_pointed_out(tmp_path, capsys):
    maps = {"task-a_contrast-x": [noisy(0)], "task-a_contrast-y": [-noisy(1)]}
    dataset = maps_dataset(tmp_path / "in", maps)
    assert run(dataset, tmp_path / "out", "--smoother", "mixed", "--joint-over", "contrasts") == 0
    assert "one common map" in capsys.readouterr().err
