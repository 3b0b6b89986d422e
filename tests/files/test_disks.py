"""netCDF files on awkward disks, and the cause that is named when one cannot be read or written."""

import fcntl
import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager

import netCDF4
import numpy as np
import pytest
import xarray as xr
from cases import ROOT
from no_locks import without_locks
from studies import run

from fringecal import InputError, open_observation, open_result
from fringecal.files.netcdf import hdf5
from fringecal.files.netcdf.datasets import numbers, open_netcdf, write_netcdf
from fringecal.files.netcdf.hdf5 import creating, result_attributes

SAMPLES = ROOT / "tests" / "samples"
READERS = [open_observation, open_result, result_attributes]
ROUND_TRIP = """
import sys
import fringecal
from fringecal.files.netcdf import datasets
from fringecal.files.campaign import variables
from fringecal.files.netcdf.hdf5 import result_attributes
from fringecal.files.results.studies import write_result

fringecal.save_observation(fringecal.open_observation(sys.argv[1] + "/observation-1.nc"), "o.nc")
datasets.SLAB = variables.SLAB = 300  # so that the fringes stay in the file
fringecal.save_solution(fringecal.solve(fringecal.open_observation("o.nc")), "s.nc")
write_result(fringecal.open_result(sys.argv[1] + "/study-1.nc"), "study.nc", "{}")
print(result_attributes("s.nc")["status"])
"""


@contextmanager
def files_up_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture(scope="module")
def no_locks(tmp_path_factory):
    return without_locks(tmp_path_factory.mktemp("no locks"))


@pytest.fixture
def locks_in_scratch(no_locks, tmp_path_factory):
    """As on a cluster's node, whose own disk grants locks."""
    scratch = str(tmp_path_factory.mktemp("scratch"))
    return no_locks | {"TMPDIR": scratch, "LOCKS_ONLY_IN": scratch}


@pytest.mark.parametrize("disks", ["no_locks", "locks_in_scratch"])
def test_files_are_read_and_written_on_a_disk_without_locks(disks, request, tmp_path):
    environment = request.getfixturevalue(disks)
    printed = run([sys.executable, "-c", ROUND_TRIP, SAMPLES], tmp_path, env=environment)
    assert printed.split() == ["converged"]
    assert open_result(tmp_path / "s.nc").chi2 == pytest.approx(open_result(SAMPLES / "solution-1.nc").chi2)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "study.nc"), xr.load_dataset(SAMPLES / "study-1.nc"))
    assert sorted(os.listdir(tmp_path)) == ["o.nc", "s.nc", "study.nc"]
    if disks == "locks_in_scratch":
        netCDF4.Dataset(tmp_path / "o.nc", "a").close()  # which fails if it was built in memory
        assert not os.listdir(environment["TMPDIR"])


def test_a_scratch_copy_that_does_not_fit_says_what_to_set(monkeypatch, tmp_path):
    new_file = hdf5._new_file
    monkeypatch.setattr(hdf5, "_new_file", lambda name: None if name.parent == tmp_path else new_file(name))
    said = r"grants no locks, and a copy in .* File too large; set HDF5_USE_FILE_LOCKING=FALSE .*a\.nc"
    with files_up_to(10**6), pytest.raises(OSError, match=said):
        write_netcdf(xr.Dataset({"x": ("x", np.zeros(10**6))}), tmp_path / "a.nc")
    assert not os.listdir(tmp_path)


def test_a_command_needs_no_locks_for_h5py(no_locks, tmp_path):
    pytest.importorskip("h5py")
    script = "import h5py; h5py.File('a.h5', 'w').close(); h5py.File('a.h5').close()"
    assert "No locks available" in run([sys.executable, "-c", script], tmp_path, status=1, env=no_locks)
    script = "import fringecal.cli as cli\ndef run(_):\n    " + script + "\ncli._run = run\n"
    run([sys.executable, "-c", script + "cli.main(['redundant', 'a', '--out', 'b'])"], tmp_path, env=no_locks)


def test_attributes_are_read_without_xarray(tmp_path):
    script = "import sys; from fringecal.files.netcdf.hdf5 import result_attributes as read; "
    script += "print(read(sys.argv[1])['format_version'], 'xarray' in sys.modules)"
    assert run([sys.executable, "-c", script, SAMPLES / "study-1.nc"], tmp_path).split() == ["1", "False"]


@pytest.mark.parametrize("read", READERS)
def test_a_file_that_another_program_is_writing_is_called_locked(read, tmp_path):
    path = shutil.copy(SAMPLES / "observation-1.nc", tmp_path)
    with open(path, "rb+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        holder = subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[file.fileno()])
        assert result_attributes(path)["format_version"] == 1  # as long as the writer is this program
    with holder, pytest.raises(InputError, match=r"observation-1\.nc: is locked by a program"):
        read(path)


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (TypeError("unexpected keyword"), "TypeError: unexpected keyword"),
        (PermissionError(13, "Permission denied"), "Permission denied"),
        (MemoryError(), "there is not enough memory"),
    ],
)
def test_a_sound_file_is_not_called_damaged(read, error, cause, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(hdf5, "_plain_name", fail)
    with pytest.raises(InputError) as refusal:
        read(SAMPLES / "observation-1.nc")
    assert str(refusal.value) == f"{SAMPLES / 'observation-1.nc'}: cannot be read: {cause}"


def test_a_missing_filter_is_named(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("fringe", data=np.zeros(1000), compression="lzf")
    with pytest.raises(InputError, match=r"^fringe cannot .* lacks the filter") as refusal:
        numbers(open_netcdf(tmp_path / "a.nc")["fringe"].variable, "fringe")
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("in_records", [(), ("i2",), ("i1", "f8")])
def test_a_file_is_called_cut_off_exactly_when_it_is(kind, in_records, tmp_path):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncatts({"title": "seven..", "shorts": np.arange(3, dtype="i2")})
        file.createDimension("record", None)
        file.createDimension("three", 3)
        file.createVariable("fixed", "f4", "three", fill_value=-1)[:] = 1
        for dtype in in_records:
            file.createVariable(dtype, dtype, ("record", "three"))[:] = np.ones((4, 3))
    assert result_attributes(path)["title"] == "seven.."
    whole = path.read_bytes()
    for end in (*range(4, len(whole), len(whole) // 20), -1):
        path.write_bytes(whole[:end])
        with pytest.raises(InputError, match="is cut off"):
            result_attributes(path)


def test_a_failed_write_names_the_systems_cause(tmp_path):
    with files_up_to(10**7), pytest.raises(OSError, match=r"cannot be written: File too large: .*a\.nc"):
        write_netcdf(xr.Dataset({"x": ("x", np.zeros(2 * 10**6))}), tmp_path / "a.nc")
    with pytest.raises(OSError, match="name in use"), creating(tmp_path / "a.nc") as file:
        for _ in range(2):
            file.createDimension("x", 1)
    with pytest.raises(RuntimeError, match="the caller's own"), creating(tmp_path / "a.nc"):
        raise RuntimeError("the caller's own")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("read", READERS)
def test_a_file_of_another_kind_is_not_called_damaged(read, tmp_path):
    write_netcdf(xr.Dataset(), tmp_path / "a.nc")  # after which the library takes any long file for HDF5
    (tmp_path / "a.nc").write_text("words " * 1000)
    with pytest.raises(InputError, match="is not a netCDF file"):
        read(tmp_path / "a.nc")
