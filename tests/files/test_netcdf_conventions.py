"""Observations as other programs write them: their marks for gaps, their labels, groups and sizes."""

import os
import pickle
import shutil
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from cases import ROOT
from numpy import float32, int16, nan
from numpy.testing import assert_allclose, assert_array_equal
from studies import run

from fringecal import InputError, open_observation, open_result, solve
from fringecal.cli import main
from fringecal.files.atomic import write_text
from fringecal.files.campaign import variables
from fringecal.files.netcdf import datasets, decoding
from fringecal.files.netcdf.datasets import numbers, open_netcdf

SAMPLES = ROOT / "tests" / "samples"
PACKED = {"scale_factor": 0.5, "add_offset": 10.0}


@pytest.fixture(scope="module")
def data():
    return xr.load_dataset(SAMPLES / "observation-1.nc").drop_encoding()


def read_back(folder, dtype, stored, attributes):
    """The last value is never written."""
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        file.createDimension("row", len(stored) + 1)
        own = dict(attributes)
        endian = "big" if dtype[0] == ">" else "native"
        variable = file.createVariable(
            "x", dtype, "row", fill_value=own.pop("_FillValue", None), endian=endian
        )
        variable[:-1] = np.array(stored, dtype)
        variable.setncatts(own)
    with open_netcdf(folder / "a.nc") as dataset:
        return numbers(dataset["x"].variable, "x")


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "meant"),
    [
        ("i2", [2, 4], PACKED, [11, 12, nan]),
        (">i2", [2, 4], PACKED, [11, 12, nan]),
        ("u2", [2, 4], PACKED, [11, 12, nan]),
        ("i1", [2, 4], PACKED, [11, 12, nan]),
        ("i4", [2, 4], PACKED, [11, 12, nan]),
        ("f4", [2, 4], PACKED, [11, 12, nan]),
        ("i2", [2], {}, [2, nan]),
        ("i8", [2], {}, [2, nan]),
        ("u1", [2], {}, [2, 255]),
        ("i2", [-32767], {"_FillValue": -32768}, [-32767, nan]),
        ("i2", [-2, -1], {"_Unsigned": "true", "missing_value": int16(-1)}, [65534, nan, nan]),
        ("f4", [1, -999.9], {"missing_value": -999.9}, [1, nan, nan]),
        ("f8", [1, -999.9, float32(-999.9)], {"missing_value": float32(-999.9)}, [1, nan, nan, nan]),
        ("f8", [1e300, -999], {"missing_value": int16(-999), "_FillValue": 7.0}, [1e300, nan, nan]),
        ("f4", [1, -999], {"Missing_Value": "-999"}, [1, nan, nan]),
        ("f4", [1], {"missing_value": "none"}, [1, nan]),
        ("f4", [1, 8, 9], {"missing_value": [8, 9, 1e300]}, [1, nan, nan, nan]),
        ("i2", [0, 1], {"missing_value": 1e20}, [0, 1, nan]),
        ("i2", [2, -999], PACKED | {"missing_value": -999.0}, [11, nan, nan]),
        ("i2", [2, -2018], PACKED | {"missing_value": -999.0}, [11, nan, nan]),
        ("f8", [-2, -1, 1, 2], {"valid_range": [-1, 1]}, [nan, -1, 1, nan, nan]),
        ("f4", [-5, 0.1, 0.2], {"valid_max": 0.1}, [-5, 0.1, nan, nan]),
        ("i4", [-1, 0, 9], {"valid_min": 0}, [nan, 0, 9, nan]),
        ("i2", [-1, 0, 4, 5], PACKED | {"valid_range": int16([0, 4])}, [nan, 10, 12, nan, nan]),
        ("i2", [0, 1, 3, 4], PACKED | {"valid_range": [10.5, 11.5]}, [nan, 10.5, 11.5, nan, nan]),
        ("i2", [1, 3, 4], {"scale_factor": -0.5, "valid_min": -1.5}, [-0.5, -1.5, nan, nan]),
        ("i2", [2, 9000], PACKED | {"valid_range": [0.0, 100.0]}, [11, nan, nan]),
    ],
)
def test_every_mark_of_a_missing_value_is_followed(dtype, stored, attributes, meant, tmp_path):
    assert_allclose(read_back(tmp_path, dtype, stored, attributes), meant, rtol=1e-7)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        (PACKED | {"valid_range": [0.0, 100.0]}, "may count before or after scale_factor"),
        ({"valid_range": [5, 1]}, "put the lower end first"),
        ({"valid_range": 5}, "should be two numbers"),
        ({"missing_value": "-999,5"}, "should be a number"),
        ({"scale_factor": "half"}, "should be a number"),
        ({"scale_factor": 0.0}, "has scale_factor 0"),
    ],
)
def test_marks_that_are_unclear_are_refused(attributes, message, tmp_path):
    with pytest.raises(InputError, match=f"^x .*{message}"):
        read_back(tmp_path, "i2", [2, 150], attributes)


def test_a_streamed_file_keeps_its_gaps_through_small_chunks_and_pickling(data, monkeypatch, tmp_path):
    for module in (datasets, variables):
        monkeypatch.setattr(module, "SLAB", 300)
    monkeypatch.setattr(decoding, "_CHUNKS_AT_ONCE", 20)
    is_gap = np.random.default_rng(0).random(data.fringe.shape) < 0.1
    marked = data.assign(fringe=data.fringe.where(~is_gap, 1e9).assign_attrs(valid_max=1e8))
    marked.to_netcdf(tmp_path / "o.nc", encoding={"fringe": {"chunksizes": (2, 1, 3, 1, 1)}})
    observation = pickle.loads(pickle.dumps(open_observation(tmp_path / "o.nc")))
    assert_array_equal(observation.fringe[:], data.fringe.where(~is_gap))


def with_characters(data, path, name, labels, dims, kind="NETCDF4"):
    data.drop_vars(name, errors="ignore").to_netcdf(path, format=kind)
    characters = np.array(labels, "S").view("S1").reshape(len(labels), -1)
    with netCDF4.Dataset(path, "a") as file:
        characters = characters.T if dims[0] == "length" else characters
        for dim, size in zip(dims, characters.shape, strict=False):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        variable = file.createVariable(name, "S1", dims)
        variable[:] = characters.reshape(variable.shape)
    return path


@pytest.mark.parametrize("name", ["axis", "plane", "stokes"])
@pytest.mark.parametrize(
    ("dims", "padding", "kind"),
    [
        (("own", "length"), "", "NETCDF4"),
        (("own", "length"), "\0z", "NETCDF3_CLASSIC"),
        (("length", "own"), "", "NETCDF3_CLASSIC"),
        (("length", "own"), " ", "NETCDF4"),
        (("own",), "", "NETCDF4"),
    ],
)
def test_labels_stored_as_characters_are_followed(name, dims, padding, kind, data, tmp_path):
    turned = data.isel({name: slice(None, None, -1)})
    labels, dims = [x + padding for x in turned[name].values], [name if d == "own" else d for d in dims]
    ours = open_observation(with_characters(turned, tmp_path / "o.nc", name, labels, dims, kind))
    assert_array_equal(ours.fringe, data.fringe)
    assert_array_equal(ours.setup.instrument.horn_position, data.horn_position)
    assert_array_equal(ours.setup.modulation.stokes, data.source_stokes)


def test_labels_stored_as_the_codes_of_letters_are_followed(data, tmp_path):
    data.isel(axis=[1, 0]).assign(axis=np.frombuffer(b"yx", "i1")).to_netcdf(tmp_path / "o.nc")
    assert_array_equal(open_observation(tmp_path / "o.nc").setup.pointing_direction, data.pointing_direction)


@pytest.mark.parametrize("name", ["axis", "plane"])
def test_labels_along_another_dimension_are_refused(name, data, tmp_path):
    with pytest.raises(InputError, match=f"should lie along the dimension {name}"):
        open_observation(with_characters(data, tmp_path / "o.nc", name, ["y", "x"], ("two", "length")))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("as_characters", [True, False])
def test_names_and_units_may_be_in_latin_1(encoding, as_characters, data, tmp_path):
    names, path = [f"cornet n°{k} é" for k in range(data.sizes["horn"])], tmp_path / "o.nc"
    if as_characters:
        with_characters(data, path, "horn", [name.encode(encoding) for name in names], ("length", "horn"))
    else:
        data.drop_vars("horn", errors="ignore").to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        file["hwp_angle"][:] = np.degrees(data.hwp_angle)
        file["hwp_angle"].units = "°".encode(encoding)
        if not as_characters:
            horn = file.createVariable("horn", str, "horn")
            horn._Encoding = encoding
            horn[:] = np.array(names, object)
            horn.delncattr("_Encoding")
    observation = open_observation(path)
    assert observation.names["horn"] == names
    assert_allclose(observation.setup.modulation.angle, data.hwp_angle)


@pytest.mark.parametrize("name", [b"donn\xe9es", b"back\\slash"])
def test_commands_work_in_a_folder_of_any_name(name, tmp_path, capsys):
    folder = tmp_path / os.fsdecode(name)
    folder.mkdir()
    (folder / "c.yaml").write_text("base: {n_h: 4, n_q: 2, n_p: 8}\nleakage: {l_max: 100}")
    config, observation, solution, beam = (str(folder / x) for x in ("c.yaml", folder.name, "s.nc", "b.nc"))
    assert main(["simulate", "--config", config, "--out", observation]) == 0
    assert main(["solve", observation, "--out", solution]) == 0
    assert main(["beam", solution, "--out", beam, "--detectors", "0"]) == 0
    assert open_result(beam).converged == 1
    write_text(folder / "page.html", f"A report on {folder.name}")
    assert main(["solve", config, "--out", solution]) == 2
    assert "c.yaml: is not a netCDF file" in capsys.readouterr().err


@pytest.mark.parametrize("moved", [None, ["fringe"]])
def test_data_in_a_group_are_pointed_out(moved, data, tmp_path):
    (data.drop_vars(moved) if moved else xr.Dataset()).to_netcdf(tmp_path / "o.nc")
    (data[moved] if moved else data).to_netcdf(tmp_path / "o.nc", "a", group="run/3")
    with pytest.raises(InputError, match="in the group /run/3; groups are not read"):
        open_observation(tmp_path / "o.nc")


def inflated(source, path, dim, size, labels=None):
    """A copy in which one dimension is huge, and the variables along it were never written."""
    data = xr.load_dataset(source)
    data.drop_dims(dim, errors="ignore").drop_encoding().to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        for name, length in {**data.sizes, dim: size}.items():
            if name not in file.dimensions:
                file.createDimension(name, length)
        along = {name: (x.dtype, x.dims) for name, x in data.variables.items() if dim in x.dims}
        for name, (dtype, dims) in (along | (labels or {})).items():
            dtype = str if np.dtype(dtype).kind in "OU" else dtype
            file.createVariable(name, dtype, dims, chunksizes=[1] * len(dims))


def test_huge_dimensions_are_refused_within_2_gb(data, tmp_path):
    observation, solution = SAMPLES / "observation-1.nc", SAMPLES / "solution-2.nc"
    cases = {f"open_observation {dim}": (observation, dim, 10**9) for dim in data.dims}
    cases["open_observation length"] = (observation, "length", 10**9, {"horn": ("S1", ("horn", "length"))})
    cases |= {
        f"{read} {dim}": (solution, dim, 10**9)
        for read in ("beam", "open_result")
        for dim in ("row", "plane")
    }
    cases["leakage horn"] = (SAMPLES / "solution-1.nc", "horn", 10**9)
    for name, (source, *how) in cases.items():
        inflated(source, tmp_path / name, *how)
    script = """
import resource, sys, fringecal
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
for name in sys.argv[1:]:
    try:
        getattr(fringecal, name.split()[0])(name)
    except fringecal.InputError as error:
        print(error)
"""
    lines = run([sys.executable, "-c", script, *cases], tmp_path).splitlines()
    assert len(lines) == len(cases)
    assert not [line for line in lines if "000,000,000" not in line and "GB of values" not in line]


def test_a_huge_chunk_is_refused_and_a_huge_variable_of_no_use_is_passed_over(data, tmp_path):
    path = shutil.copyfile(SAMPLES / "observation-1.nc", tmp_path / "o.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("line", 10**12)
        file.createVariable("log", str, "line", chunksizes=[10])
    assert_array_equal(open_observation(path).fringe, data.fringe)
    data.drop_vars("horn_i").to_netcdf(path, unlimited_dims=["baseline"])
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("horn_i", "f8", "baseline", chunksizes=[4 * 10**8], zlib=True)
    with pytest.raises(InputError, match="horn_i has chunks of 3,200,000,000 bytes"):
        open_observation(path)


def test_the_reference_files_with_marks_and_characters_give_the_examples_solution(reference):
    example, turned, marked = (
        solve(open_observation(reference / f"{name}.nc"))
        for name in (
            "example/observation",
            "faults/files/axis_labels_as_characters",
            "faults/files/valid_range",
        )
    )
    assert_array_equal(turned.parameters.horn_position, example.parameters.horn_position)
    assert marked.converged and marked.dof < example.dof
    assert marked.chi2 / marked.dof == pytest.approx(1, abs=0.05)
