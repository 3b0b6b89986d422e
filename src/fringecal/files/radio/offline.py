"""Using pyuvdata, which is optional, without letting it or astropy reach for the network."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from astropy.utils import data, iers

from fringecal.errors import InputError


@contextmanager
def offline_pyuvdata() -> Iterator[ModuleType]:
    """pyuvdata, held to the Earth-orientation and leap-second tables that astropy ships with.

    Those only set the sidereal times in a file's header, so their age does not matter here. Nor do
    pyuvdata's warnings, which are about parts of the header that the fit does not read.
    """
    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            pyuvdata = import_module("pyuvdata")
        except ImportError as error:
            raise InputError(
                f"radio files need pyuvdata, which cannot be imported ({error}); run "
                "`pip install '.[redundant]'` in fringecal's folder"
            ) from None
        yield pyuvdata
