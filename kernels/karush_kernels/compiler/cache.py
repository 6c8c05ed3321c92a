"""The disk cache of compiled kernels, keyed on contents and never on paths or file times."""

import contextlib
import hashlib
import linecache
import os
import re
import shutil
import sys
import uuid
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from (karush_kernels[\w.]*) import (\w*)", re.MULTILINE)
_CHECKSUM_BYTES = 32
_LONGEST_WAIT = 300  # Seconds, in case the other process has been suspended.


@cache
def _read_module(name: str) -> tuple[bytes, tuple[str, ...]]:
    """The digest of a module's text, and the kernel modules that it imports."""
    module = sys.modules[name]
    text = "".join(
        linecache.updatecache(str(module.__file__), vars(module))
    ).encode()  # Also in a zip.
    paths = (b".".join(match).decode() for match in _IMPORT.findall(text))
    imported = tuple(path if path in sys.modules else path.rpartition(".")[0] for path in paths)
    return hashlib.sha256(text).digest(), imported


@cache
def source_key(module: str) -> str:
    """A digest of a module and of every kernel module that it reaches by imports.

    Call this while the module is being imported, so that a file edited later cannot lend its key
    to the code in memory.
    """
    reached, pending = {module}, [module]
    while pending:
        fresh = set(_read_module(pending.pop())[1]) - reached
        reached |= fresh
        pending += fresh
    digests = b"".join(_read_module(name)[0] for name in sorted(reached))
    return hashlib.sha256(digests).hexdigest()[:20]


def folders() -> list[Path]:
    """Where compiled kernels are looked for. The first that can be written takes new ones."""
    if chosen := os.environ.get("KARUSH_CACHE_DIR"):
        return [Path(chosen)]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "karush")]
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    user = user or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__", *([Path(user, "karush")] if os.path.isabs(user) else [])]


def read_note(name: str) -> str | None:
    return None if (note := CacheEntry(name, "", "note").read()) is None else note.decode()


def write_note(name: str, text: str) -> None:
    CacheEntry(name, "", "note").write(text.encode())


class Lock:
    """Among the processes that write to one cache. With nowhere to write, all may go ahead."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._held: Any = None

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def acquire(self, wait: bool) -> bool:
        """Returns False if another process has it. The system frees that of one which dies."""
        import filelock

        for folder in folders():
            lock = filelock.FileLock(folder / "locks" / self._name, thread_local=False)
            try:
                (folder / "locks").mkdir(parents=True, exist_ok=True)
                lock.acquire(timeout=_LONGEST_WAIT if wait else 0)
            except filelock.Timeout:
                return False
            except (OSError, NotImplementedError):
                continue
            self._held = lock
            break
        return True

    def release(self) -> None:
        if self._held is not None:
            self._held.release()
            self._held = None


class CacheEntry:
    """The file for one kernel, as compiled from one source for one machine and toolchain."""

    def __init__(self, name: str, machine: str, source: str) -> None:
        self._stem = f"{name}-{hashlib.sha256(machine.encode()).hexdigest()[:12]}"
        self._file = f"{self._stem}-{source}.kernel"
        self.lock = Lock(self._stem)

    def _checksum(self, payload: bytes) -> bytes:
        """A digest of the name and the payload, so that another kernel's file counts as damaged."""
        return hashlib.sha256(self._file.encode() + payload).digest()

    def read(self) -> bytes | None:
        """The stored bytes, or None if there are none or they are damaged."""
        for folder in folders():
            with contextlib.suppress(OSError):
                if not (path := folder / self._file).is_file():  # Reading a pipe would block.
                    continue
                stored = path.read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if self._checksum(payload) == checksum:
                    return payload
        return None

    def write(self, payload: bytes) -> None:
        """Store the bytes by an atomic rename. With nowhere to write, do nothing."""
        for folder in folders():
            draft = folder / f"{uuid.uuid4().hex}.draft"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(self._checksum(payload) + payload)
                if (path := folder / self._file).is_dir():  # A rename replaces anything else.
                    shutil.rmtree(path, ignore_errors=True)
                draft.replace(path)
            except OSError:
                continue
            finally:
                with contextlib.suppress(OSError):
                    draft.unlink()
            if folder.parent == _PACKAGE:  # Any other folder may serve several versions at once.
                self._remove_outdated(folder)
            return

    def _remove_outdated(self, folder: Path) -> None:
        for path in folder.glob(f"{self._stem}-*.kernel"):
            if path.name != self._file:
                with contextlib.suppress(OSError):
                    path.unlink()
