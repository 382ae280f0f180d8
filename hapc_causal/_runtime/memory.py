"""Keeping work within the memory that is there, and keeping results that threads share."""

import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import psutil

Value = TypeVar("Value")

_THIS_PROCESS = Path("/proc/self")
_ELEMENTS_PER_BLOCK = 2_000_000


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Slices over ``n_rows`` rows, so that a block of ``width`` floats a row stays small."""
    step = max(256, _ELEMENTS_PER_BLOCK // max(width, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def memory_limit() -> int:
    """Bytes that this process may use: the least of RAM, its own cap and its container's."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if sys.platform != "win32":
        import resource

        caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)


def _cgroup_limits() -> Iterator[int]:
    """The caps of this process's control group and of those above it, as Slurm or Docker sets."""
    # Version 1 names its controllers, and version 2 names none.
    entries = (line.split(":", 2) for line in _lines(_THIS_PROCESS / "cgroup"))
    groups = {name: path for _, names, path in entries for name in names.split(",")}
    for line in _lines(_THIS_PROCESS / "mountinfo"):
        fields = line.split(" ")
        root, mount, kind, options = fields[3], fields[4], fields[-3], fields[-1].split(",")
        if kind == "cgroup2":
            controller, file = "", "memory.max"
        elif kind == "cgroup" and "memory" in options:
            controller, file = "memory", "memory.limit_in_bytes"
        else:
            continue
        # A container mounts only its own part of the tree.
        group = Path(groups.get(controller, root))
        below = group.relative_to(root) if group.is_relative_to(root) else Path()
        for folder in (below, *below.parents):
            yield from (int(cap) for cap in _lines(Path(mount, folder, file)) if cap.isdigit())


def _lines(path: Path) -> list[str]:
    """No lines if the file is absent, as off Linux, or forbidden."""
    return path.read_text(errors="replace").splitlines() if os.access(path, os.R_OK) else []


def require_memory(n_bytes: int, what: str, way_out: str) -> None:
    """Refuse, before anything is allocated, work that cannot fit."""
    if n_bytes > 2**27 and n_bytes > (limit := memory_limit()):
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and this process can "
            f"use {limit / 1e9:,.1f} GB. {way_out}"
        )


@contextmanager
def explained_memory_errors() -> Iterator[None]:
    """Say what to do when an allocation fails that no check foresaw. It is also a decorator."""
    try:
        yield
    except MemoryError as error:
        if "this process can use" in str(error):
            raise
        raise MemoryError(
            f"The analysis ran out of memory: this process can use {memory_limit() / 1e9:,.1f} GB. "
            "Use fewer rows or covariates, group the labels of a covariate that has many, or pass "
            "n_jobs=1."
        ) from error


class Memo:
    """Results by key, of which the ``most`` newest are kept. A pickled copy starts empty."""

    def __init__(self, most: int | None = None) -> None:
        self._most, self._lock = most, threading.Lock()
        self._entries: dict[Hashable, tuple[threading.Lock, list[Any]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._most,)

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The result for ``key``. A thread that asks while another computes it waits."""
        with self._lock:
            computing, found = self._entries.setdefault(key, (threading.Lock(), []))
            if self._most is not None and len(self._entries) > self._most:
                del self._entries[next(iter(self._entries))]
        with computing:
            if not found:
                found.append(compute())
            return found[0]
