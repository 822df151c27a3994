"""No file is changed unless it is, byte for byte, what we wrote."""

import shutil
from pathlib import Path

import pytest

from zegot_jax import ZegotError
from zegot_jax.files import MANIFEST, is_free, require_free, write_json, writing


def write(path, text):
    with writing(path) as scratch:
        scratch.write_text(text)


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def test_our_own_file_is_replaced_also_in_a_copy_of_its_folder(tmp_path):
    write(tmp_path / "a" / "table.md", "first")
    copy = shutil.copytree(tmp_path / "a", tmp_path / "b")
    write(copy / "table.md", "second")
    assert visible(copy) == {"table.md": "second"}


def test_each_edit_is_kept(tmp_path, caplog):
    path = tmp_path / "table.md"
    for edit in ("one", "two"):
        write(path, "ours")
        path.write_text(edit)
        assert not is_free(path)
    write(path, "new")
    assert visible(tmp_path) == {"table.md": "new", "table_kept_1.md": "one", "table_kept_2.md": "two"}
    assert "kept as table_kept_2.md" in caplog.text


def test_a_file_that_would_not_change_is_not_set_aside(tmp_path):
    (tmp_path / "old.md").write_text("same")
    write(tmp_path / "old.md", "same")
    assert visible(tmp_path) == {"old.md": "same"} and is_free(tmp_path / "old.md")


def test_our_state_a_renamed_result_and_a_folder_are_refused(tmp_path):
    write_json(tmp_path / "config.json", {})
    write_json(tmp_path / "scores.json", [], guarded=True)
    shutil.copy(tmp_path / "scores.json", tmp_path / "best.json")
    (tmp_path / "empty.json").touch()
    for name in ("scores.json", "empty.json", "new.json"):
        require_free(tmp_path / name, "--json")
    for name in ("config.json", "best.json", "."):
        with pytest.raises(ZegotError, match="--json"):
            require_free(tmp_path / name, "--json")


def test_the_manifest_is_read_once_and_survives_a_line_that_was_cut_short(tmp_path, monkeypatch):
    (tmp_path / MANIFEST).write_text("0123456")
    reads, read_text = [], Path.read_text
    monkeypatch.setattr(Path, "read_text", lambda path, *more: (reads.append(path), read_text(path, *more))[1])
    for number in 2 * list(range(20)):
        write(tmp_path / f"{number}.md", "ours")
    assert reads.count(tmp_path / MANIFEST) == 1
    assert is_free(shutil.copytree(tmp_path, tmp_path / "copy") / "0.md")
