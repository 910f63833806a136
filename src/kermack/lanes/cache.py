"""Machine code on disk. The cache only saves time, so any trouble with it is a miss."""

from __future__ import annotations

import contextlib
import hashlib
import os
import secrets
from pathlib import Path

import platformdirs

MOST_FILES = 2000
_SEAL_BYTES = 32


def folder() -> Path:
    return Path(os.environ.get("KERMACK_CACHE") or platformdirs.user_cache_dir("kermack"))


def _seal(key: str, code: bytes) -> bytes:
    """Ties the code to its key, so that neither a damaged nor a misplaced file is ever run."""
    return hashlib.sha256(key.encode() + code).digest()


def fetch(key: str) -> bytes | None:
    try:
        stored = (folder() / f"{key}.kernel").read_bytes()
    except OSError:
        return None
    code = stored[_SEAL_BYTES:]
    return code if stored[:_SEAL_BYTES] == _seal(key, code) else None


def keep(key: str, code: bytes) -> None:
    """Write under another name and rename, so that other processes see all of it or none."""
    partial = folder() / f"{secrets.token_hex(32)}.kernel"
    with contextlib.suppress(OSError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            partial.write_bytes(_seal(key, code) + code)
            partial.replace(folder() / f"{key}.kernel")
        finally:
            partial.unlink(missing_ok=True)
        _drop_oldest()


def _drop_oldest() -> None:
    files = list(folder().glob("[0-9a-f]" * 64 + ".kernel"))  # the folder may hold others' files
    if len(files) > MOST_FILES:
        for file in sorted(files, key=lambda file: file.stat().st_mtime)[: -MOST_FILES // 2]:
            file.unlink(missing_ok=True)
