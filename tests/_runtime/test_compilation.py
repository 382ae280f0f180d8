"""Compiled code is cached where an uninstall cannot leave it to be imported."""

import errno
import runpy
import shutil

import numba
import pytest

from hapc_causal._runtime import compilation

LOOP = "\n\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.mark.parametrize(
    ("parent", "chosen", "expected"),
    [("site-packages", "", "caches"), ("clone", "", "clone"), ("site-packages", "mine", "mine")],
)
def test_where_the_cache_goes(parent, chosen, expected, tmp_path, monkeypatch):
    chosen = chosen and str(tmp_path / chosen)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", chosen)
    (tmp_path / parent).mkdir()
    with open(shutil.copy(compilation.__file__, tmp_path / parent), "a") as module:
        module.write(LOOP)
    double = runpy.run_path(module.name)["double"]
    assert chosen == numba.config.CACHE_DIR
    assert double(2) == 4
    assert [path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.nbi")] == [expected]


@pytest.mark.parametrize("fault", ["full disk", "broken index"])
def test_a_faulty_cache_stops_nothing(fault, tmp_path, monkeypatch, caplog):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    module = tmp_path / "loop.py"
    module.write_text(f"from {compilation.__name__} import compiled{LOOP}")
    if fault == "full disk":
        monkeypatch.setattr("os.replace", full)
    else:
        runpy.run_path(str(module))["double"](1)
        next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert runpy.run_path(str(module))["double"](2) == 4
    assert "could not use its cache" in caplog.text
