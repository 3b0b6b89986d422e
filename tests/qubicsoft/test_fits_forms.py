"""FITS files as archives and other programs leave them."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from fringe_files import images, write
from numpy.testing import assert_array_equal

from fringecal import InputError, open_observation
from fringecal.files.fits import MOST_BYTES


@pytest.fixture
def path(tmp_path):
    path = write(tmp_path / "a.fits", images(np.random.default_rng(0)))
    fits.setval(path, "FRAME", value="GRF", comment="mesure a l'APC")
    return path


@pytest.mark.parametrize(
    "change",
    [
        gzip.compress,
        lambda content: content.replace(b"mesure a", "mesuré à".encode("latin-1")),
        lambda content: content.replace(b"mesure a", "mesuré ".encode()),
        lambda content: content + bytes(2880),
    ],
)
def test_compression_an_accent_or_padding_changes_nothing(change, path):
    plain = open_observation(path)
    path.write_bytes(change(path.read_bytes()))
    changed = open_observation(path)
    assert_array_equal(changed.fringe, plain.fringe)
    assert_array_equal(changed.setup.instrument.detector_position, plain.setup.instrument.detector_position)


@pytest.mark.parametrize(("dtype", "value", "blank"), [("i2", 0, 0), ("i4", -99, -99), ("u2", 0, -32768)])
def test_blank_marks_a_missing_integer(dtype, value, blank, path):
    counts = np.full((10, 256), 7, dtype)
    counts[:, 0] = value
    with fits.open(path, "update") as file:
        file["FRINGES_1D"] = fits.ImageHDU(counts, name="FRINGES_1D")
        file["FRINGES_1D"].header["BLANK"] = blank
    fringe = open_observation(path).fringe
    assert np.isnan(fringe[..., 0]).all()
    assert np.nanmin(fringe) == np.nanmax(fringe) == 7


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", [-4, 1000, 4000])
def test_a_file_that_is_cut_off_is_refused(pack, end, path):
    path.write_bytes(pack(path.read_bytes())[:end])
    with pytest.raises(InputError, match="is cut off"):
        open_observation(path)


def test_the_limit_counts_what_a_file_unpacks_to(path):
    whole = path.read_bytes()
    with fits.open(path, "append") as file:
        file.append(fits.CompImageHDU(np.zeros((3, MOST_BYTES // 8), "i4")))
    for content in (path.read_bytes(), gzip.compress(whole + bytes(MOST_BYTES), 1)):
        path.write_bytes(content)
        with pytest.raises(InputError, match="more than the limit"):
            open_observation(path)
