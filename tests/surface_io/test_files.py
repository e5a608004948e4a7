import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis, ScalarAxis, SeriesAxis

from bids_spatial.dataset.io.images import read_header, read_series, read_volume
from bids_spatial.errors import BadDataError, MissingInputError
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.surface_io.files import open_surface, surface_bytes
from bids_spatial.surface_io.gifti import gifti_bytes
from bids_spatial.surface_io.hemispheres import hemisphere_files
from tests.support import surfaces
from tests.support.surfaces import write_cifti, write_gifti


def test_cifti_comes_in_one_order_and_goes_back_in_its_own(tmp_path):
    usual = surfaces.grayordinates()
    parts = [part for _, _, part in usual.iter_structures()]
    shuffled = parts[3] + parts[1][::-1] + parts[2] + parts[0]
    found = []
    for axis in (usual, shuffled):
        values = 1000 * axis.vertex + axis.voxel @ [100, 10, 1] + ["RIGHT" in n for n in axis.name]
        own, grid = read_volume(write_cifti(tmp_path / "x.dscalar.nii", values, axis))
        (tmp_path / "y.dscalar.nii").write_bytes(surface_bytes(own, grid, "y")[0])
        image = nib.load(tmp_path / "y.dscalar.nii")
        assert image.header.get_axis(1) == axis
        np.testing.assert_array_equal(image.get_fdata()[0], values)
        assert Brainordinates.from_arrays(
            {k: np.asarray(v) for k, v in grid.to_arrays().items()}
        ).matches(grid)
        found.append((own, grid))
    np.testing.assert_array_equal(found[0][0], found[1][0])
    assert found[0][1].matches(found[1][1])


def test_labels_and_series_come_back_through_nibabel(tmp_path):
    axis = surfaces.grayordinates()
    labels, grid = read_volume(write_cifti(tmp_path / "x.dscalar.nii", np.ones(len(axis)), axis))
    (content,) = surface_bytes(labels, grid, "x", names={1: "a </Matrix> & é"})
    image = nib.Cifti2Image.from_bytes(content)
    assert image.header.get_axis(0).label[0][1][0] == "a </Matrix> & é"
    assert image.nifti_header.get_intent()[0] == "ConnDenseLabel"
    (path := tmp_path / "x.dlabel.nii").write_bytes(content)
    assert open_surface(path).label_tables[0][1] == "a </Matrix> & é"
    (content,) = surface_bytes(np.array([labels] * 3), grid, "x", repetition_time=0.8)
    assert nib.Cifti2Image.from_bytes(content).header.get_axis(0) == SeriesAxis(0, 0.8, 3)


def test_a_scaled_series_is_read_under_a_mask(tmp_path):
    axis = BrainModelAxis.from_mask(np.ones(5000), "cortex_left")
    values = np.random.default_rng(0).normal(500, 20, (7, 5000))
    image = nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 0.72, 7), axis), dtype=np.int16)
    image.to_filename(path := tmp_path / "x.dtseries.nii")
    mask = values[0] > 500
    assert read_header(path).repetition_time == pytest.approx(0.72)
    np.testing.assert_allclose(read_series(path, mask), nib.load(path).get_fdata()[:, mask], 1e-6)


def test_either_gifti_file_stands_for_the_pair(tmp_path):
    values = np.arange(60.0).reshape(3, 20)
    left = write_gifti(tmp_path / "x_hemi-L_bold.func.gii", values)
    right = hemisphere_files(left)[1]
    np.testing.assert_array_equal(read_volume(right, volume=2)[0], values[2])
    assert hemisphere_files(tmp_path / "rh.con.gii")[0].name == "lh.con.gii"
    assert hemisphere_files(tmp_path / "LR.L.func.gii")[1].name == "LR.R.func.gii"
    with pytest.raises(BadDataError, match="holds 3 maps"):
        read_volume(left)
    right.write_bytes(left.read_bytes())
    with pytest.raises(BadDataError, match="says that it is CortexLeft"):
        read_header(left)
    right.write_bytes(left.read_bytes()[:-200])
    with pytest.raises(BadDataError, match="cannot be read as GIFTI"):
        read_header(left)
    right.unlink()
    with pytest.raises(MissingInputError, match="other hemisphere"):
        read_header(left)


def test_each_gifti_file_keeps_its_own_names(tmp_path):
    for side, (name, letter) in enumerate(zip(("west", "east"), "LR", strict=True)):
        content = gifti_bytes(np.ones((1, 4)), side, "x", names={1: name})
        (path := tmp_path / f"x.{letter}.label.gii").write_bytes(content)
    assert [table[1] for table in read_header(path).label_tables] == ["west", "east"]


def test_faulty_cifti_is_named(tmp_path):
    axis, path = surfaces.grayordinates(), tmp_path / "x.dscalar.nii"
    whole = write_cifti(path, np.ones(len(axis)), axis).read_bytes()
    for content in (whole[:-4], whole[:900], whole[:100], whole.replace(b"VertexI", b"VortexI")):
        path.write_bytes(content)
        with pytest.raises(BadDataError, match="cannot be read as CIFTI"):
            read_volume(path)
    parcels = ParcelsAxis.from_brain_models([("all", axis)])
    nib.Cifti2Image(np.ones((1, 1), "f4"), (ScalarAxis(["a"]), parcels)).to_filename(path)
    with pytest.raises(BadDataError, match="not dense"):
        read_volume(path)
    (tmp_path / "x.nii").write_bytes(whole)
    with pytest.raises(BadDataError, match=r"End its name in \.dscalar\.nii"):
        read_volume(tmp_path / "x.nii")
