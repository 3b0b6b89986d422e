"""Cutting work into jobs, what those ask for, and joining their results."""

import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cases import ROOT

from fringecal import InputError, load_config
from fringecal.config import GridPoint
from fringecal.files.provenance import files_behind
from fringecal.files.results.studies import open_result, stamp, write_result
from fringecal.study.design import costs
from fringecal.study.design.batches import cut
from fringecal.study.monte_carlo.records import tabulate
from fringecal.study.running.recipes import PHYSICS, SKY, settings
from fringecal.study.summaries.aggregate import join


def test_any_history_of_runs_gives_each_realisation_once_and_repeats_none():
    rng = np.random.default_rng(0)
    for _ in range(200):
        finished = set()
        for count, size in rng.integers(1, [40, 12], (5, 2)).tolist():
            batches = cut(count, size, finished)
            assert [n for batch in batches for n in batch if n < count] == list(range(count))
            new = set(batches) - finished
            assert not {n for batch in new for n in batch} & {n for batch in finished for n in batch}
            assert all(len(batch) <= size and batch.stop <= count for batch in new)
            finished |= {batch for batch in new if rng.random() < 0.7}  # the others were killed


def part(*numbers):
    return tabulate({n: {"before": np.full(7, n), "seed": 2**62 + n} for n in numbers}).dataset()


def test_joining_lets_go_of_each_part():
    alive = []

    def parts():
        for number in reversed(range(50)):
            one = part(number)
            alive.append(weakref.ref(one.variables["before"].data))
            assert sum(array() is not None for array in alive) <= 3
            yield one

    joined = join("series", 50, parts())
    assert joined.seed.values.tolist() == [2**62 + n for n in range(50)]


@pytest.mark.parametrize(
    ("spoil", "key"),
    [
        (lambda one: one.drop_vars("seed"), "seed"),
        (lambda one: one.assign(extra=one.seed), "extra"),
        (lambda one: one.isel(parameter=slice(None, None, -1)), "parameter"),
        (lambda one: one.isel(parameter=slice(6)), "before|parameter"),
        (lambda one: one.assign_coords(unit=("parameter", ["mm"] * 7)), "unit"),
    ],
)
def test_parts_of_another_form_are_refused_and_not_padded(spoil, key):
    with pytest.raises(InputError, match=f"their `({key})` differs"):
        join("series", 4, [part(0, 1), spoil(part(2, 3))])


def test_requests_grow_with_the_grid_point_and_at_each_retry():
    def request(attempt, **point):
        cost = costs.solve_cost(load_config(), GridPoint(**point))
        memory, minutes = (
            costs.memory_request_mb(cost, 1, attempt),
            costs.time_request_minutes(cost, 1, attempt),
        )
        return np.array([memory, minutes, costs.thread_request(cost, attempt)])

    full = {"n_h": 400, "n_q": 1024, "n_p": 1000}
    assert (request(1) < request(1, **full)).all()
    assert (request(2, **full) == 2 * request(1, **full)).all()
    assert request(3)[2] == 1  # small solves keep their last digits


def test_the_code_behind_a_script_is_what_python_imports():
    script = ROOT / "workflow/scripts/solve.py"
    probe = (
        "import sys, fringecal.study.monte_carlo.realisations\n"
        "print(*(m.__file__ for name, m in sys.modules.items() if name.startswith('fringecal')), sep='\\n')"
    )
    lines = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout
    imported = {Path(line) for line in lines.splitlines()}
    behind = set(files_behind(script))
    plumbing = {"__init__.py", "errors.py", "progress.py", "atomic.py", "hdf5.py", "length.py"}
    assert {path.name for path in imported - behind} <= plumbing
    assert not any(path.parent.name in ("report", "figures") for path in behind)


def test_a_job_that_only_solves_imports_nothing_that_it_does_not_need():
    imports = (ROOT / "workflow/scripts/solve.py").read_text(encoding="utf-8").partition("\nwith ")[0]
    probe = [sys.executable, "-c", f"{imports}\nimport sys\nprint(*sys.modules)"]
    loaded = set(subprocess.check_output(probe, cwd=ROOT / "workflow/scripts", text=True).split())
    assert "fringecal.solver.solve" in loaded
    assert not loaded & {"astropy", "matplotlib", "pandas", "scipy.optimize", "scipy.sparse", "xarray"}


def test_a_part_that_is_saved_without_xarray_is_the_one_that_xarray_saves(tmp_path):
    records = {
        number: {"before": [np.nan, np.inf, *[number] * 5], "seed": 2**62 + number, "status": status}
        for number, status in enumerate(["converged", "poor_fit"])
    }
    table, settings = tabulate(records, "nh9"), load_config().model_dump_json()
    table.write(tmp_path / "plain.nc", stamp(settings))
    write_result(table.dataset(), tmp_path / "xarray.nc", settings)
    xr.testing.assert_identical(open_result(tmp_path / "plain.nc"), open_result(tmp_path / "xarray.nc"))


def test_a_recipe_holds_the_settings_that_it_names_and_no_others():
    plain = settings(load_config(), PHYSICS + SKY)
    assert settings(load_config(overrides={"leakage": {"l_max": 200}, "name": "x"}), PHYSICS + SKY) == plain
    assert settings(load_config(overrides={"leakage": {"sky_radius_deg": 9}}), PHYSICS + SKY) != plain
    with pytest.raises(KeyError):
        settings(load_config(), ["leakage.radius"])
