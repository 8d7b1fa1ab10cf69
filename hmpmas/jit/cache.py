"""Machine code in a folder of the user's, which processes may share, and which is safe to damage, lock or delete."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NAME = re.compile(r"solver-[0-9a-f]{32}")
# Room for each kind of processor in a cluster, times a few releases.
_MOST_FILES = 32
# Several times what compiling takes. A process that has been suspended must not hold up the others for ever.
_PATIENCE_SECONDS = 60.0
_TICK_SECONDS = 0.1


def cache_folder() -> Path:
    if chosen := os.environ.get("HMPMAS_CACHE_DIR"):
        return Path(chosen)
    import platformdirs

    return Path(platformdirs.user_cache_dir("hmpmas"))


def key_for(source: bytes) -> str:
    return f"solver-{hashlib.sha256(source).hexdigest()[:32]}"


def fetch(key: str) -> bytes | None:
    """A file starts with its checksum, because running a truncated one could kill the process."""
    with contextlib.suppress(OSError):
        stored = (cache_folder() / key).read_bytes()
        content = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(cache_folder() / key)
            return content
    return None


def keep(key: str, content: bytes) -> bool:
    """In one step, so that no other process sees half of it. False if the folder cannot be written."""
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as staging:
            draft = Path(staging, key)
            draft.write_bytes(_checksum(key, content) + content)
            draft.replace(folder / key)
    except OSError:
        return False
    _drop_least_used(folder)
    return True


@contextlib.contextmanager
def taking_turns() -> Iterator[None]:
    """So that one of several first runs compiles for all. Where a folder cannot be locked, each does."""
    with contextlib.ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
                folder = os.open(cache_folder(), os.O_RDONLY)
                held.callback(os.close, folder)
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while time.monotonic() < deadline:
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(_TICK_SECONDS)
        yield


def _drop_least_used(folder: Path) -> None:
    """No process minds, since each reads its file whole."""
    with contextlib.suppress(OSError):
        ours = [path for path in folder.iterdir() if _NAME.fullmatch(path.name)]
        for path in sorted(ours, key=lambda path: path.stat().st_mtime)[:-_MOST_FILES]:
            path.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
