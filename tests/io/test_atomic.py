import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from casccd import CasccdError
from casccd.io.atomic import prepare_folder, write_atomic, write_new, write_together


@pytest.fixture
def disk_fills(monkeypatch):
    """The disk takes this many more files."""

    def after(files):
        room = iter(range(files))

        def fsync(descriptor):
            if next(room, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)

    return after


def test_a_full_disk_leaves_every_earlier_file_whole(tmp_path, disk_fills):
    paths = write_together({tmp_path / "a": "old", tmp_path / "b": b"old"})
    disk_fills(1)
    with pytest.raises(CasccdError, match=r"Cannot write .*b: No space left"):
        write_together(dict.fromkeys(paths, "new"))
    with pytest.raises(CasccdError, match="No space left"):
        write_new(tmp_path / "c", b"new")
    with pytest.raises(CasccdError, match="No space left"):
        prepare_folder(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


def test_a_process_that_dies_during_a_write_leaves_the_earlier_file(tmp_path):
    path = write_atomic(tmp_path / "result.json", "old")
    code = "import os, sys, casccd.io.atomic as a\nos.fsync = lambda _: os._exit(9)\na.write_atomic(sys.argv[1], 'new')"
    assert subprocess.call([sys.executable, "-c", code, path], cwd=Path(__file__).parents[2]) == 9
    assert path.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="links and modes differ on Windows")
def test_a_rewrite_keeps_the_link_and_the_mode(tmp_path):
    write_atomic(tmp_path / "real", "old").chmod(0o600)
    (tmp_path / "link").symlink_to("real")
    write_atomic(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new" and (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_an_unusable_folder_is_found_at_once(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "result.json").mkdir()
    with pytest.raises(CasccdError, match="file is a file"):
        prepare_folder(tmp_path / "file" / "below")
    with pytest.raises(CasccdError, match="not a regular file"):
        prepare_folder(tmp_path, "result.json")
    assert prepare_folder(tmp_path / "new" / "deep").is_dir()


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="permissions do not bind this user")
def test_a_folder_without_permission_is_refused(tmp_path):
    (tmp_path / "locked").mkdir(mode=0o500)
    with pytest.raises(CasccdError, match="Permission denied"):
        prepare_folder(tmp_path / "locked")
