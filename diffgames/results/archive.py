"""The container of saved fits and checkpoints: a NumPy zip of arrays and one JSON header."""

import contextlib
import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from diffgames.data.errors import DataError

PathLike = str | os.PathLike[str]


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
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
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
    """The header and the arrays. The zip's checksums are verified, and nothing is executed."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # We never compress, so a member cannot be larger than the file.
            if sum(member.file_size for member in archive.infolist()) > len(content):
                raise ValueError
            arrays = {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != f"diffgames {kind}" or header["version"] < 1:
            raise ValueError
    except Exception:  # zipfile, NumPy and json each have their own ways to say "corrupt"
        raise damaged(path, kind) from None
    if header["version"] > newest:
        raise DataError(
            f"{str(path)!r} has format version {header['version']}, and this diffgames reads up "
            f"to {newest}. Upgrade diffgames to open this newer {kind}."
        )
    return header, arrays
