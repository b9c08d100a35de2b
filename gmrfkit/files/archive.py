"""The file of a saved fit: a zip archive of `fit.json` and NumPy arrays, without pickles."""

from __future__ import annotations

import contextlib
import errno
import functools
import json
import math
import os
import secrets
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.files.values import Writer, decode

FORMAT, VERSION = "gmrfkit fit", 2
_LARGEST_MANIFEST = 300_000_000  # bytes
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
    OSError,
)


class LockedFileError(ModelError):
    """Another program holds the file, as a virus scanner or a sync client does on Windows. That may pass."""


def _replace(partial: Path, target: Path, patience: float) -> None:
    pause, end = 0.01, time.monotonic() + patience
    while True:
        try:
            partial.replace(target)
            return
        except OSError as error:
            # Windows denies access to a folder or a read-only file in the same words as to a file that is held.
            is_denied = isinstance(error, PermissionError) and error.errno != errno.EPERM
            is_lasting = target.is_dir() or (target.exists() and not os.access(target, os.W_OK))
            if is_lasting or not (is_denied or error.errno == errno.EBUSY):
                raise
            if (left := end - time.monotonic()) <= 0:
                raise LockedFileError(
                    f"cannot write {os.fspath(target)!r}: {error.strerror}. Another program may have it open."
                ) from error
        time.sleep(min(pause, left))
        pause *= 2


def write(path: str | os.PathLike[str], content: dict[str, Any], patience: float = 2.0) -> None:
    """The file appears whole or not at all. If another program holds it, this waits for `patience` seconds."""
    writer, target = Writer(), Path(path).expanduser()
    manifest = json.dumps({"format": FORMAT, "version": VERSION, "content": writer.encode(content)})
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("fit.json", manifest, zipfile.ZIP_DEFLATED)
                for number, array in enumerate(writer.arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, target, patience)
    except OSError as error:
        raise ModelError(f"cannot write {os.fspath(path)!r}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):  # it may be held too, which must not hide why the write failed
            partial.unlink()


def read(path: str | os.PathLike[str]) -> tuple[int, Any]:
    """The version of its format, and its content."""
    name = repr(os.fspath(path))
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise ModelError(f"cannot read {name}: {error.strerror}. Check the path.") from None
    with file:
        is_ours = b"fit.json" in file.read(64)
        try:
            archive = zipfile.ZipFile(file)
            # Only the manifest is compressed, and a member cannot hold more than the file does.
            size = os.fstat(file.fileno()).st_size
            if any(
                one.file_size > (_LARGEST_MANIFEST if one.filename == "fit.json" else size) for one in archive.filelist
            ):
                raise ValueError("it claims to hold more than it can")
            manifest = json.loads(archive.read("fit.json"))
            is_ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
            if is_ours and manifest["version"] <= VERSION:

                def array(number: int) -> Array:
                    with archive.open(f"{number}.npy") as member:
                        version = np.lib.format.read_magic(member)
                        shape, _, kind = getattr(np.lib.format, f"read_array_header_{version[0]}_0")(member)
                        if math.prod(shape) * kind.itemsize > size:
                            raise ValueError("an array claims to be larger than the file")
                        member.seek(0)
                        values = np.lib.format.read_array(member, allow_pickle=False)
                        member.read()  # to its end, where the checksum is tested
                    return values

                return manifest["version"], decode(manifest["content"], functools.cache(array))
        except DAMAGE as error:
            if is_ours:
                raise damaged(path, error) from error
    if not is_ours:
        raise ModelError(f"{name} is not a fit that gmrfkit saved. Give a file from fit.save().")
    raise ModelError(
        f"{name} has format version {manifest['version']}, and this gmrfkit reads up to {VERSION}. Upgrade gmrfkit."
    )


def damaged(path: str | os.PathLike[str], error: Exception) -> ModelError:
    return ModelError(f"{os.fspath(path)!r} is cut short or damaged ({error}). Copy it again, or save the fit again.")
