"""What an output may replace, and what it keeps of the file that was there."""

import os
import shutil
import stat
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from cases import ROOT

from fringecal import InputError, open_observation, save_observation
from fringecal.cli import main
from fringecal.files.atomic import check_outputs, replacing, write_text

OBSERVATION = ROOT / "tests" / "samples" / "observation-1.nc"
CONFIG = "instrument: {horn_file: horns.csv, detector_file: detectors.csv, primary_beam_file: beam.csv}"
TABLES = {
    "horns.csv": "x_m,y_m\n0,0\n0.02,0\n0,0.02\n0.02,0.02\n",
    "detectors.csv": "x_m,y_m\n0,0\n0.003,0\n",
    "beam.csv": "angle_deg,power\n" + "".join(f"{k},{0.5 ** (k / 7) ** 2}\n" for k in range(30)),
}
CONFIGURED = ["lab/c.yaml", *(f"lab/{name}" for name in TABLES)]
# Each command's words, its inputs, and the flags of its outputs. The first output is required.
COMMANDS = {
    "beam": ("a --directions b --nside 8 --qubicsoft p", ["a", "b"], ["--out", "--qubicsoft"]),
    "leakage": ("a --observation b --config lab/c.yaml", ["a", "b", *CONFIGURED], ["--out"]),
    "plan": ("--hours 1 --config lab/c.yaml", CONFIGURED, ["--out", "--plot"]),
    "redundant": ("a", ["a"], ["--out", "--summary", "--antennas", "--plot"]),
    "simulate": ("--plan a --config lab/c.yaml", ["a", *CONFIGURED], ["--out", "--truth"]),
    "solve": (
        "a b --primary-beam c --config lab/c.yaml",
        ["a", "b", "c", *CONFIGURED],
        ["--out", "--report"],
    ),
    "switches": ("a --config lab/c.yaml", ["a", *CONFIGURED], ["--out"]),
}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def inputs():
    os.mkdir("lab")
    for name, text in {"c.yaml": CONFIG, **TABLES}.items():
        Path("lab", name).write_text(text)
    for name in "abc":
        Path(name).write_text(name)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def assert_refused(words, cause, capsys):
    before = contents()
    assert main(words.split()) == 2
    assert cause in (said := capsys.readouterr().err) and said.count("\n") == 1
    assert contents() == before


@pytest.mark.parametrize("command", COMMANDS)
def test_no_output_of_a_command_replaces_an_input(command, inputs, capsys):
    words, read, flags = COMMANDS[command]
    for name in read:
        for link in (os.symlink, os.link):
            link(name, "link.png")
            for flag in flags:
                line = f"{command} {words} --out new {flag} link.png"
                assert_refused(line, f"link.png is also an input, {name};", capsys)
            os.unlink("link.png")


@pytest.mark.parametrize(
    ("words", "derived"),
    [("plan --hours 1 --out new.csv", "new.png"), ("solve a --out new.nc --report", "new.html")],
)
def test_nor_does_one_whose_name_is_derived(words, derived, inputs, capsys):
    os.symlink("lab/horns.csv", derived)
    assert_refused(f"{words} --config lab/c.yaml", f"{derived} is also an input", capsys)


def test_a_config_from_a_pipe_is_read_once_and_guards_its_files(inputs, capsys):
    reader, writer = os.pipe()
    os.write(writer, f"instrument.HORN_FILE: {Path('lab/horns.csv').absolute()}".encode())
    os.close(writer)
    assert_refused(f"plan --hours 1 --config /dev/fd/{reader} --out lab/horns.csv", "also an input", capsys)
    os.close(reader)


def test_a_folder_that_is_an_input_keeps_its_files(inputs, capsys):
    assert_refused("redundant lab --out g.calh5 --summary lab/horns.csv", "part of an input, lab;", capsys)
    check_outputs(["lab/new.calh5"], ["lab"])


def test_two_outputs_may_not_meet_through_a_dangling_link():
    os.symlink("new", "link")
    with pytest.raises(InputError, match="link is also another output, new;"):
        check_outputs(["new", "link"])


@pytest.mark.parametrize("old_mode", [0o600, 0o664, 0o755], ids=oct)
def test_a_link_is_written_through_and_the_file_keeps_its_mode(old_mode, inputs):
    os.chmod("lab/horns.csv", old_mode)
    os.symlink("lab/horns.csv", "first")
    os.symlink("first", "second.png")
    with replacing("second.png") as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".png" and not mode(temporary) & ~old_mode
    assert os.readlink("second.png") == "first" and os.readlink("first") == "lab/horns.csv"
    assert Path("lab/horns.csv").read_text() == "new" and mode("lab/horns.csv") == old_mode


def test_a_read_only_file_that_is_named_itself_is_replaced_and_stays_read_only(inputs):
    """Such as the copy of a write-protected file, which programs have always been able to save over."""
    os.chmod("a", 0o444)
    check_outputs(["a"])
    write_text("a", "new")
    assert Path("a").read_text() == "new" and mode("a") == 0o444


def test_a_file_keeps_its_group_and_owner(inputs):
    others = [1] if os.geteuid() == 0 else sorted({*os.getgroups()} - {os.stat("a").st_gid})
    if not others:
        pytest.skip("this user is in one group only")
    owner = os.geteuid() or 1
    os.chown("a", owner, others[0])
    write_text("a", "new")
    assert (os.stat("a").st_uid, os.stat("a").st_gid) == (owner, others[0])


def test_a_dangling_link_gets_its_file_with_the_usual_mode(inputs):
    os.symlink("lab/new", "link")
    check_outputs(["link"])
    write_text("link", "new")
    assert Path("lab/new").read_text() == "new" and mode("lab/new") == mode("a")


def test_a_link_to_another_disk_is_written_there_and_needs_room_only_there(monkeypatch):
    if not os.access("/dev/shm", os.W_OK) or os.stat("/dev/shm").st_dev == os.stat(".").st_dev:
        pytest.skip("there is no second disk")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as far:
        usage = shutil.disk_usage(far)
        monkeypatch.setattr(
            shutil,
            "disk_usage",
            lambda path: usage if os.path.samefile(path, far) else SimpleNamespace(free=0),
        )
        os.symlink(Path(far, "o.nc"), "link.nc")
        save_observation(observation := open_observation(OBSERVATION), "link.nc")
        assert os.listdir(far) == ["o.nc"] and os.path.islink("link.nc")
        assert open_observation(Path(far, "o.nc")).fringe.shape == observation.fringe.shape


@pytest.mark.parametrize(
    ("target", "output", "cause"),
    [
        ("a", "link", "is read-only"),
        ("pipe", "link", "is a device or pipe"),
        ("lab", "link", "is a folder"),
        ("link", "link", "symbolic links"),
        ("unmounted/new", "link", "unmounted, which does not exist"),
        ("unmounted", "link/new", "unmounted, which does not exist"),
    ],
)
def test_what_must_not_be_replaced_is_refused_by_commands_and_library(target, output, cause, inputs, capsys):
    os.chmod("a", 0o444)
    os.mkfifo("pipe")
    os.symlink(target, "link")
    before = contents(), sorted(os.listdir())
    assert_refused(f"simulate --out {output}", cause, capsys)
    with pytest.raises(OSError, match=cause):
        write_text(output, "new")
    assert (contents(), sorted(os.listdir())) == before
