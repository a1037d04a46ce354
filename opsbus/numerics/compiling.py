"""Decorators for compiled kernels, their cache on disk, and a clock that leaves compiling out."""

import hashlib
import logging
import os
import re
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they can go without reference counts (_nrt), which would otherwise
# be updated around every inlined call.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code between runs."""
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_folder())  # read when decorating, so only ours go there
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write: slower to start, but still right
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = usual


def inline(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


def is_cached(compiled: Any) -> bool:
    return any(Path(compiled.stats.cache_path or "").glob(f"*.{compiled.__name__}-*.nbi"))


@cache
def _cache_folder() -> Path:
    """Named after all kernel sources, since numba does not notice a change in an inlined file."""
    package = Path(__file__).parent.parent
    sources = [*package.glob("numerics/*.py"), *package.glob("analysis/*/kernels.py")]
    texts = [path.read_bytes() for path in sorted(sources)]
    compiled = filter(re.compile(rb"numba|@kernel|@inline").search, texts)
    version = hashlib.sha256(b"".join(compiled)).hexdigest()
    # Path.home() raises for a user without a home, as in some containers.
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "opsbus" / version[:12]


class _Notice(event.Listener):  # type: ignore[misc]
    given = False

    def on_start(self, started: event.Event) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("opsbus."):
            self.given = True
            logging.getLogger("opsbus").warning(
                "compiling the solvers for this processor; later runs load them from a cache"
            )

    def on_end(self, ended: event.Event) -> None:
        pass


_compiler_time = event.TimingListener()
event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", _compiler_time)  # held to compile, and to load the cache


def solver_clock() -> float:
    """Seconds of wall time, not counting those spent compiling or loading kernels."""
    return time.perf_counter() - float(_compiler_time.duration if _compiler_time.done else 0)
