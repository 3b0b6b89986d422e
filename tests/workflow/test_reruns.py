"""What runs again after each kind of change."""

import shutil

import pytest
import xarray as xr
from studies import (
    BATCHED,
    FRINGECAL,
    MAKE,
    TINY,
    assert_same_numbers,
    bare,
    copy_of_checkout,
    jobs,
    run_warm,
    solves,
)

from fringecal import load_config, open_result
from fringecal.study.monte_carlo.realisations import run_realisations

REPORT = {"tables": 1, "figure": 6, "page": 1}
EVERY_BATCH = {"solve": 7, "solve_rung": 2, "solve_schemes": 1, "draw_target": 1}


@pytest.fixture
def folder(tiny_study, tmp_path):
    return shutil.copytree(tiny_study, tmp_path / "a copy")


def batched(output):
    return {rule: count for rule, count in jobs(output).items() if rule in BATCHED}


def remove_parts(results):
    for path in results.glob("*parts"):
        shutil.rmtree(path)


@pytest.mark.parametrize(
    ("change", "expected", "count"),
    [
        (["sweeps={n_q: [2, 4, 9]}"], {"solve": 1}, 3),
        (["realisations=5"], {"solve": 5, "draw_target": 1}, 5 * 2),
        (["scheme_realisations=3", "ladder.target_realisations=4"], {"solve_schemes": 1, "solve_rung": 1}, 4),
        (["realisations=2", "batch_size=1", "cosmology={tau: 0.06}"], {}, 0),
        (["errors={h: 2e-2}"], EVERY_BATCH, 20 + 5 + 3 * 2),
    ],
)
def test_an_edited_config_runs_only_the_new_work(tiny_study, change, expected, count):
    output = run_warm(bare("--dry-run", "--config", *change), tiny_study)
    assert (batched(output), solves(output)) == (expected, count)
    assert jobs(output)["aggregate"] == jobs(output)["page"] == 1


def test_the_same_config_in_other_words_runs_nothing_even_without_the_parts(folder):
    remove_parts(folder / "results/tiny")
    words = ["--set", "seed=1", "--set", "sweeps.t_b=[1e2, 1.0, 1]", "--set", "errors={g: 1e-4}"]
    assert "Nothing to be done" in run_warm([*FRINGECAL, "--config", TINY, *words], folder)


def test_a_changed_config_is_noticed_in_a_folder_that_was_copied_without_snakemakes_metadata(folder):
    shutil.rmtree(folder / ".snakemake")
    assert batched(run_warm(bare("--dry-run", "--config", "seed=2"), folder)) == EVERY_BATCH


@pytest.mark.parametrize(
    ("targets", "expected"),
    [
        ([], {"aggregate", "ladder", "schemes", "uncalibrated", "spectra", "scaling", "leakage", *REPORT}),
        (["results/tiny/scaling.nc"], {"aggregate", "scaling"}),
        (["schemes", "--forcerun", "spectra"], {"schemes", "spectra"}),
        (["--rerun-triggers", "mtime"], set()),
    ],
)
def test_the_command_needs_no_metadata_to_make_outdated_targets_again(folder, targets, expected):
    """No part is missing, so nothing but each result's own recipe shows the change."""
    shutil.rmtree(folder / ".snakemake")
    words = ["--config", TINY, "--set", "cosmology.tau=0.06", "--dry-run", "--", *targets]
    assert set(jobs(run_warm([*FRINGECAL, *words], folder))) == expected


def test_so_does_snakemake_itself_and_the_command_in_another_directory(folder, tmp_path):
    shutil.rmtree(folder / ".snakemake")
    change = "cosmology.tau=0.06"
    assert "spectra" in jobs(run_warm(bare("--dry-run", "--config", change), folder))
    elsewhere = [*FRINGECAL, "--config", TINY, "--set", change, "--dry-run", "--", "--directory", folder]
    assert "spectra" in jobs(run_warm(elsewhere, tmp_path))


def test_without_the_profile_or_metadata_a_job_refuses_an_input_from_other_settings(folder):
    shutil.rmtree(folder / ".snakemake")
    (folder / "results/tiny/scaling.nc").unlink()
    words = ["results/tiny/scaling.nc", "--workflow-profile", "none", "--show-failed-logs"]
    output = run_warm(bare(*words, "--scheduler", "greedy", "--config", "seed=2"), folder, status=1)
    assert "From other settings or code: results/tiny/study.nc" in output
    assert "study.nc was made with another seed; run again with `--forcerun results/tiny/study.nc`" in output


@pytest.mark.parametrize(
    "command", [bare("--dry-run"), [*FRINGECAL, "--config", TINY, "--dry-run"]], ids=["snakemake", "command"]
)
def test_results_that_were_moved_away_are_made_again_from_their_parts(folder, command):
    for name in ("study", "schemes", "uncalibrated", "ladder", "spectra"):
        (folder / f"results/tiny/{name}.nc").rename(folder / f"{name}.nc")
    output = run_warm(command, folder)
    assert {"aggregate", "schemes", "uncalibrated", "ladder", "spectra", "page"} <= set(jobs(output))
    assert not batched(output)


def test_so_is_one_that_the_commands_own_target_was_made_from(folder):
    (folder / "results/tiny/study.nc").unlink()
    output = run_warm([*FRINGECAL, "--config", TINY, "--dry-run", "--", "results/tiny/scaling.nc"], folder)
    assert jobs(output) == {"aggregate": 1, "scaling": 1}


def test_more_realisations_keep_the_old_parts_and_equal_a_fresh_run(folder):
    results = folder / "results/tiny"
    old = {path: path.stat().st_mtime_ns for path in results.glob("parts/*/*.nc")}
    changes = ["base_realisations=7", "realisations=2", "ladder.enabled=false"]
    assert jobs(run_warm(bare("results/tiny/study.nc", "--config", *changes), folder)) == {
        "solve": 1,
        "aggregate": 1,
    }
    assert {path: path.stat().st_mtime_ns for path in old} == old
    study, config = open_result(results / "study.nc"), load_config(TINY)
    assert study.converged.count("realisation").values.tolist() == [7, 2, 2, 2, 2, 2]
    fresh = run_realisations(config, config.base, range(7), ["image"])
    xr.testing.assert_equal(study.image.variable, fresh.image.variable)
    assert (study.residual[0].values == fresh.residual.values).all()
    # The ladder's results no longer lie among the others, and are not lost.
    for name in ("ladder.nc", "figures/ladder.png", "figures/ladder.pdf"):
        assert not (results / name).exists()
        assert (results / "superseded" / name).exists()
    assert solves(run_warm(bare("--dry-run"), folder)) == 0


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        (None, {}),
        ("src/fringecal/report/figures/style.py", {"figure": 6, "page": 1}),
        ("src/fringecal/report/page.html", {"page": 1}),
        ("src/fringecal/analysis/power_law.py", {"scaling": 1, "leakage": 1, **REPORT}),
        (
            "src/fringecal/instrument/optics.py",
            EVERY_BATCH
            | dict.fromkeys(["aggregate", "ladder", "schemes", "uncalibrated", "scaling", "leakage"], 1)
            | REPORT,
        ),
    ],
)
def test_edited_code_reruns_what_depends_on_it(tiny_study, tmp_path, file, expected):
    environment = copy_of_checkout(tmp_path)
    if file:
        with (tmp_path / file).open("a") as source:
            source.write("\nEDITED = True\n")
    assert jobs(run_warm(bare("--dry-run", home=tmp_path), tiny_study, env=environment)) == expected


def test_a_deleted_figure_is_drawn_again_and_nothing_is_solved(folder):
    (folder / "results/tiny/figures/fig2.png").unlink()
    assert jobs(run_warm(bare("--dry-run"), folder)) == {"figure": 1, "page": 1}


def test_a_part_from_another_study_is_refused(folder):
    results = folder / "results/tiny"
    (results / "study.nc").unlink()
    part = next(results.glob("parts/nh6*/*.nc"))
    open_result(part).assign_attrs(recipe="0123456789abcdef").to_netcdf(part)
    output = run_warm(bare(), folder, status=1)
    assert f"{part.name} was made with other settings or other code; delete it" in output
    assert not (results / "study.nc").exists()


def test_make_figures_needs_only_study_nc_and_its_companions(tiny_study, tmp_path):
    results, archive = tiny_study / "results/tiny", tmp_path / "Ann's {old} $tudy"
    archive.mkdir()
    for name in ("study", "ladder", "schemes", "uncalibrated"):
        shutil.copy(results / f"{name}.nc", archive)
        (archive / f"{name}.nc").chmod(0o444)
    output = run_warm([*MAKE, "figures", f"OUT={archive}"], tmp_path)
    assert jobs(output) == {"scaling": 1, "spectra": 1, "leakage": 1, **REPORT}
    assert_same_numbers(results, archive)
    for figure in (results / "figures").iterdir():
        assert figure.read_bytes() == (archive / "figures" / figure.name).read_bytes()
    assert jobs(run_warm([*FRINGECAL, "--figures", "--out", archive, "--dry-run"], tmp_path)) == REPORT
