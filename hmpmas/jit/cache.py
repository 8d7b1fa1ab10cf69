"""Machine code in a folder of the user's, which is safe to share, to damage, to lock and to delete."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    if chosen := os.environ.get("HMPMAS_CACHE_DIR"):
        return Path(chosen)
    import platformdirs

    return Path(platformdirs.user_cache_dir("hmpmas"))


def fetch(key: str) -> bytes | None:
    """A file starts with its checksum, because running a truncated one could kill the process."""
    with contextlib.suppress(OSError):
        stored = (cache_folder() / key).read_bytes()
        content = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] == _checksum(key, content):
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
    return True


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
