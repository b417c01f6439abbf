"""The container of saved fits and checkpoints: a NumPy zip of arrays and one JSON header."""

import contextlib
import io
import json
import math
import operator
import os
import secrets
import shutil
import stat
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from diffgames.inputs import DataError, limits

PathLike = str | os.PathLike[str]

_READ_HEADER = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def replace_file(path: PathLike, content: bytes) -> None:
    """Write the whole file or leave the old one as it was."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.parent / f".diffgames-{secrets.token_hex(8)}.tmp"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is a folder, a device or read-only")
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise DataError(
            f"Cannot write {str(path)!r}: {error.strerror}. Choose a file in a folder that exists, "
            "that you may write to and that has room."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, object],
    arrays: Mapping[str, ArrayLike],
) -> None:
    """Save atomically, with no pickle."""
    text = json.dumps({"format": f"diffgames {kind}", "version": version, **header})
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    replace_file(path, content.getvalue())


def damaged(path: PathLike, kind: str) -> DataError:
    """The error for a file that is not what it should be."""
    return DataError(
        f"{str(path)!r} is damaged, or is not a diffgames {kind}. It was left as it is: restore "
        "it from a copy, or use another path."
    )


def read(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind."""
    return read_any(path, {kind: newest})[1:]


def read_any(
    path: PathLike, newest: Mapping[str, int]
) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """The kind, the header and the arrays, in time and memory proportional to the file's size.

    `newest` has the last version of each kind. Checksums are verified, and nothing is executed.
    """
    try:
        status = (source := Path(path).expanduser()).stat()
        if not stat.S_ISREG(status.st_mode):
            raise OSError(0, "it is a folder or a device")
        what, remedy = f"bytes in {str(path)!r}", "Save a fit of fewer markets."
        limits.require_within(what, status.st_size, limits.FILE_BYTES, remedy)
        content = source.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    try:
        arrays = _members(content)
        text = arrays.pop("header")
        if text.nbytes > limits.HEADER_BYTES:
            raise ValueError
        header = json.loads(text.tobytes())
        kind = {f"diffgames {kind}": kind for kind in newest}[header["format"]]
        if operator.index(header["version"]) < 1:
            raise ValueError
    except Exception:  # zipfile, NumPy and json each have their own ways to say "corrupt"
        raise damaged(path, " or ".join(newest)) from None
    if header["version"] > newest[kind]:
        raise DataError(
            f"{str(path)!r} has format version {header['version']}, and this diffgames reads up "
            f"to {newest[kind]}. Upgrade diffgames to open this newer {kind}."
        )
    return kind, header, arrays


def _members(content: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        # We never compress. What is compressed can unpack to any size, whatever it declares.
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError
        if sum(max(member.file_size, member.compress_size) for member in members) > len(content):
            raise ValueError
        return {each.filename.removesuffix(".npy"): _array(archive.read(each)) for each in members}


def _array(content: bytes) -> np.ndarray:
    """One array, once it is clear that the member holds all that its shape declares."""
    file = io.BytesIO(content)
    shape, _, dtype = _READ_HEADER[np.lib.format.read_magic(file)](file)
    whole = math.prod(shape) * dtype.itemsize == len(content) - file.tell()
    plain = dtype.kind not in "OV" and dtype.itemsize > 0
    if not (whole and plain and all(0 <= length <= limits.CELLS for length in shape)):
        raise ValueError
    return np.load(io.BytesIO(content), allow_pickle=False)
