"""The file of gains where something is there already, or where the disk grants no locks."""

import errno

import pytest


@pytest.mark.parametrize("name", ["g.calh5", "g.calfits"])
def test_gains_are_written_through_a_link_without_a_word_of_the_old_file(name, uv, run, tmp_path, capsys):
    (tmp_path / "old").touch(0o600)
    (tmp_path / name).symlink_to("old")
    run(uv.select(freq_chans=[0, 1], inplace=False), out=name)
    assert (tmp_path / name).is_symlink() and (tmp_path / "old").stat().st_mode & 0o777 == 0o600
    assert "clobber" not in capsys.readouterr().out


def test_a_program_that_loaded_h5py_first_is_told_what_to_set(uv, run, pyuvdata, monkeypatch, capsys):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "Unable to synchronously create file (unable to lock file)")

    monkeypatch.setattr(pyuvdata.UVCal, "write_calh5", refuse)
    run(uv.select(freq_chans=[0], inplace=False), status=2)
    said = "g.calh5: cannot be written: its disk grants no locks; set HDF5_USE_FILE_LOCKING=FALSE"
    assert said in capsys.readouterr().err
