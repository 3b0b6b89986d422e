"""Runs that are killed, run out of disk, or have their config or code edited under them."""

import os
import resource
import shutil
import signal

from studies import (
    FRINGECAL,
    NUMBERS,
    TINY,
    assert_same_numbers,
    bare,
    copy_of_checkout,
    jobs,
    run,
    run_warm,
    started,
    wait_for,
    warm,
)


def test_a_killed_run_on_one_core_carries_on_to_what_two_cores_gave(tiny_study, tmp_path):
    config, results = shutil.copy(TINY, tmp_path / "mine.yaml"), tmp_path / "results/tiny"
    command = bare(*(f"results/tiny/{name}" for name in NUMBERS), config=config, cores=1)
    results.mkdir(parents=True)
    shutil.copy(tiny_study / "results/tiny/spectra.nc", results)  # CAMB would take a fifth of the time

    def parts():
        return {path: path.stat().st_mtime_ns for path in results.glob("*parts/*/[0-9]*.nc")}

    with started(command, tmp_path) as first:
        wait_for(lambda: len(parts()) >= 4, first)
        os.killpg(first.pid, signal.SIGSTOP)  # so that it cannot finish while the second is tried
        refusal = run_warm([*FRINGECAL, "--config", config, "--out", results], tmp_path, status=2)
        assert refusal.count("\n") == 1
        assert f"is in use by process {first.pid}" in refusal
        assert f"is in use by process {first.pid}" in run_warm(command, tmp_path, status=2)
    finished = parts()
    assert not (results / "study.nc").exists()
    half_written = results / ".study.0123456789ab.tmp.nc"
    half_written.write_text("half")

    with started(warm(command), tmp_path) as second:
        wait_for(lambda: "Job stats" in (tmp_path / "run.log").read_text(), second)
        config.write_text(TINY.read_text() + "seed: 2\nerrors: {h: 0.05}\n")
        assert second.wait() == 0, (tmp_path / "run.log").read_text()

    assert_same_numbers(tiny_study / "results/tiny", results)
    assert finished.items() <= parts().items()
    assert not half_written.exists()


def test_a_run_carries_on_after_a_full_disk(tiny_study, tmp_path):
    folder = shutil.copytree(tiny_study, tmp_path / "copy")
    results = folder / "results/tiny"
    part = next(results.glob("parts/nh6*/*.nc"))
    room = part.stat().st_size * 3 // 4
    part.unlink()
    (results / "study.nc").unlink()
    command = [*FRINGECAL, "--config", TINY, "--", "results/tiny/study.nc"]

    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    output = run(command, folder, status=1, preexec_fn=fill_disk)
    assert "cannot be written: File too large" in output
    assert "Traceback" not in output
    assert not any(part.parent.glob("*"))
    assert jobs(run_warm(command, folder)) == {"solve": 1, "aggregate": 1}
    assert_same_numbers(tiny_study / "results/tiny", results)


def test_code_that_is_edited_in_mid_run_stops_the_run(tmp_path):
    environment = copy_of_checkout(tmp_path)
    with started(bare("results/tiny/study.nc", home=tmp_path, cores=1), tmp_path, env=environment) as running:
        wait_for(lambda: "Job stats" in (tmp_path / "run.log").read_text(), running)
        with (tmp_path / "src/fringecal/instrument/optics.py").open("a") as source:
            source.write("\nEDITED = True\n")
        assert running.wait() == 1
    assert "the code has changed since this run began" in (tmp_path / "run.log").read_text()
    assert not (tmp_path / "results/tiny/study.nc").exists()
