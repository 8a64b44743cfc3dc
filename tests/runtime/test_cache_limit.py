"""The limit on the size of the cache of compiled programs."""

import pytest

from jaxdiff._runtime import cache as _cache


@pytest.mark.parametrize(("size", "left"), [(1, "own other"), (3, "own"), (6, "")])
def test_the_limit_holds_over_all_machines_and_spares_downloads(monkeypatch, tmp_path, size, left):
    monkeypatch.setattr(_cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(_cache, "_MAX_BYTES", 1_000_000)
    folders = {"own": _cache._folder(), "other": _cache._folder().with_name("other")}
    for folder in folders.values():
        (folder / "inner").mkdir(parents=True)
        for entry in folder / "inner" / "program", folder / "program":
            entry.write_bytes(bytes(size * 100_000))
    (download := tmp_path / "series.csv").write_bytes(bytes(2_000_000))
    _cache._keep_within_limit()
    assert [name for name, folder in folders.items() if any(folder.glob("*"))] == left.split()
    assert folders["own"].is_dir()
    assert download.exists()
