"""Configs as people type them, through each way of starting a study."""

import os
import shutil
from itertools import pairwise

import pytest
from studies import FRINGECAL, MAKE, bare, jobs, run, run_warm, solves

from fringecal import load_config, open_result
from fringecal.cli import main
from fringecal.study.design.grid import label

ONE_SWEEP = """\
# 100 µm
name: only horns
realisations: 1e1
errors: {g: 2e-4}
table_t_b: [3, 3.0]
base: {t_b: 3}
sweeps:
  n_h: [9, 9.0, 16]
  n_q: []
  n_p:
  baseline_fraction: null
  t_b: []
"""
ITS_SOLVES = 100 + 10 + 3 * 20


@pytest.mark.parametrize(
    ("way", "encoding"),
    [("snakemake", "utf-16"), ("snakemake", "utf-8-sig"), ("command", "utf-16"), ("make", "utf-16")],
)
def test_a_partial_file_from_windows_sweeps_one_variable(tmp_path, way, encoding):
    file = tmp_path / "my configs" / "one sweep.yaml"
    file.parent.mkdir()
    file.write_text(ONE_SWEEP, encoding, newline="\r\n")
    command = {
        "snakemake": bare("--dry-run", config=file),
        "command": [*FRINGECAL, "--config", file, "--dry-run"],
        "make": [*MAKE, "study", f"CONFIG={file}", f"OUT={tmp_path / 'results'}", "ARGS=--dry-run"],
    }[way]
    output = run_warm(command, tmp_path)
    assert (jobs(output)["solve"], solves(output)) == (3 + 1, ITS_SOLVES)
    assert "Estimated time" in output
    assert not (tmp_path / "results").exists()


def test_without_the_default_profile_the_settings_are_snakemakes_config(tmp_path):
    """The preset still changes the defaults that config.yaml repeats, and a layout lies beside its file."""
    (mine := tmp_path / "configs/mine.yaml").parent.mkdir()
    mine.write_text("name: mine\ninstrument: {preset: laboratory, detector_file: four.csv}\nbase.n_q: 4\n")
    mine.with_name("four.csv").write_text("x_mm,y_mm\n0,0\n0,3\n3,0\n3,3\n")
    words = ["--workflow-profile", "none", "--dry-run", "--config", "sweeps={n_q: []}", "target={n_q: 4}"]
    output = run_warm(bare(*words, "instrument={frequency_ghz: 140}", config=mine), tmp_path)
    base = load_config(mine, overrides={"sweeps.n_q": [], "target.n_q": 4}).base
    assert base.n_h != load_config().base.n_h
    assert f"results/mine/parts/{label(base)}/0-" in output
    refused = run_warm(bare(*words, "sead=2", config=mine), tmp_path, status=2)
    assert refused.splitlines()[-1] == "config: sead is not a setting; did you mean seed?"


def test_overrides_reach_the_study_as_they_were_typed(tmp_path):
    words = ["name=007", "sweeps={n_h: null, n_q: [], n_p: ~}", "sweeps.baseline_fraction=", "base.t_b=1e2"]
    output = run_warm(bare("--dry-run", "--config", *words), tmp_path)
    assert "results/007/parts/nh4_nq2_np8_f1_tb100/0-2" in output
    assert jobs(output)["solve"] == 2 + 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("base: {n_h: 1}", "base.n_h is 1, but self-calibration needs at least 4 horns"),
        ("a:\n\tb: 1", "not tabs"),
    ],
)
def test_snakemake_stops_at_a_bad_config_before_any_job(tmp_path, content, message):
    (tmp_path / "bad.yaml").write_text(content)
    *before, last = run_warm(bare(config="bad.yaml"), tmp_path, status=2).splitlines()
    assert last.endswith(message)
    assert all(line.startswith("Using workflow specific profile") for line in before)
    assert not (tmp_path / "results").exists()


def refusal(capsys, *words):
    assert main(["study", *map(str, words)]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    return printed.err


@pytest.mark.parametrize(
    ("content", "words", "message"),
    [
        ("realizations: 3", [], "did you mean realisations?"),
        ("seed: 1\nseed: 2", [], "line 2: seed is set twice"),
        ("base: {t_b: -1}", [], "base.t_b is -1"),
        ("name: ../elsewhere", [], "a name starts with"),
        ("name: /elsewhere", [], "a name starts with"),
        ("realisations: 1e5", [], "solves, above the limit of 1,000,000"),
        ("realisations: 5000\nbatch_size: 1", [], "jobs, above the limit of 100,000"),
        (f"base_realisations: 1e5\nsweeps: {{n_q: {[*range(1, 40)]}}}", [], "above the limit of 5,000,000"),
        (f"table_t_b: {[*range(1, 2000)]}", [], "grid values, above the limit of 20,000"),
        ("", ["--set", "errors.hh=1"], "--set: errors.hh is not a setting; did you mean errors.h?"),
        ("", ["--set", "base={n_h: 9, n_h: 16}"], "n_h is set twice"),
        ("", ["--set", "seed"], "key=value"),
        ("", ["--profile", "pbs"], "pbs is neither"),
        ("", ["--out", "mine.yaml"], "is not a folder"),
        ("", ["--figures"], "results/paper/study.nc is missing"),
        ("", ["--figures", "--set", "cosmology.tau=0.06"], "--figures keeps the config in study.nc"),
        ("", ["--", "--config", "seed=2"], "with --config or --set before the `--`"),
        ("", ["--", "--keep-on"], "unrecognized arguments: --keep-on"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_refused_in_one_line_and_nothing_is_written(
    tmp_path, monkeypatch, capsys, content, words, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.yaml").write_text(content)
    assert message in refusal(capsys, "--config", "mine.yaml", *words)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.yaml"]


def test_a_layout_under_the_name_of_a_result_is_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    layout = "x_mm,y_mm\n" + "".join(f"{14 * (n // 3)},{14 * (n % 3)}\n" for n in range(9))
    (tmp_path / "table2.csv").write_text(layout)
    (tmp_path / "mine.yaml").write_text("instrument.horn_file: table2.csv\nsweeps.n_h: []\ntarget.n_h: 9")
    assert "table2.csv is an input" in refusal(capsys, "--config", "mine.yaml", "--out", ".")
    assert (tmp_path / "table2.csv").read_text() == layout


def test_a_name_that_the_locale_cannot_spell_is_refused(tmp_path):
    (tmp_path / "mine.yaml").write_text("name: étude", encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    (line,) = run([*FRINGECAL, "--config", "mine.yaml"], tmp_path, status=2, env=ascii_only).splitlines()
    assert "this locale cannot spell" in line


def test_a_broken_profile_is_refused(tmp_path, capsys):
    (tmp_path / "config.yaml").write_text("jobs: [")
    assert "refuses its arguments or profile" in refusal(capsys, "--profile", tmp_path, "--out", tmp_path)


def test_the_slurm_profile_is_refused_where_there_is_no_slurm(tmp_path):
    for program in ("bash", "which"):
        (tmp_path / program).symlink_to(shutil.which(program))
    output = run([*FRINGECAL, "--profile", "slurm"], tmp_path, status=2, env=os.environ | {"PATH": tmp_path})
    assert "sbatch is not on PATH" in output.splitlines()[-1]


@pytest.mark.parametrize(
    ("profile", "words", "expected"),
    [
        ("keep-going: true", ["--cores", "3"], {"--cores": "3"}),
        ("keep-going: true", [], {"--cores": "all"}),
        ("cores: 5", [], {}),
        ("executor: slurm", ["--cores", "3"], {"--local-cores": "3"}),
        ("executor: slurm", [], {}),
    ],
)
def test_cores_are_those_of_this_machine_with_any_profile(tmp_path, monkeypatch, profile, words, expected):
    monkeypatch.chdir(tmp_path)
    given = []
    monkeypatch.setattr(
        "fringecal.study.running.invocation.run_snakemake", lambda words: given.extend(words) or 0
    )
    (tmp_path / "config.yaml").write_text(profile)
    assert main(["study", "--profile", str(tmp_path), "--dry-run", *words]) == 0
    assert {flag: value for flag, value in pairwise(given) if flag.endswith("-cores")} == expected


def test_an_archive_with_a_missing_or_foreign_companion_is_refused(tiny_study, tmp_path, capsys):
    for name in ("study", "schemes", "uncalibrated"):
        shutil.copy(tiny_study / f"results/tiny/{name}.nc", tmp_path)
    assert "ladder.nc is missing" in refusal(capsys, "--figures", "--out", tmp_path)
    ladder = open_result(tiny_study / "results/tiny/ladder.nc")
    ladder.assign_attrs(config=ladder.config.replace('"xi":0.01', '"xi":0.02')).to_netcdf(
        tmp_path / "ladder.nc"
    )
    assert "for its errors.xi differs" in refusal(capsys, "--figures", "--out", tmp_path)
