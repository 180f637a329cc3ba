"""The file itself: an uncompressed zip of one JSON header and one `.npy` member for each array."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from isopt._files.codec import Decoder, Encoder, UnknownTypeError

VERSION = 1
_HEADER = "isopt.json"
# What the zip, JSON and NumPy readers, and the decoder, raise on bytes that are not as they were written.
_DAMAGE = (
    zipfile.BadZipFile,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, and comes first, but got {type(path).__name__}.")
    return Path(path)


@contextlib.contextmanager
def _created_like(target: Path, partial: Path) -> Iterator[BinaryIO]:
    """A new file that is never open to more people than the one it will replace."""
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    mode = 0o666 if old is None else 0o600
    with open(partial, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
        yield file
    if old is None:
        return
    mode = old.st_mode & 0o777
    if partial.stat().st_gid != old.st_gid:
        try:
            os.chown(partial, -1, old.st_gid)
        except PermissionError:  # the old group's rights must not pass to another
            mode &= ~0o070
    partial.chmod(mode)


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a proposal, a result, or any dict, list or tuple of them and of arrays, to one file.

    The file holds no pickle and no code. It is written beside `path` and then renamed, so a reader,
    or a crash, meets either the old file or the whole new one.

    Args:
        path: Where to write. No suffix is added; `.isopt` is the custom.
        value: Your own named tuples and dataclasses may be in it; `load` then needs their `types`.
            A masked array keeps its mask. A DataFrame or a Dataset comes back as a dict of its columns
            and coordinates, a labelled Series as a dict by label, and a DataArray as an array.

    Examples:
        >>> import pathlib, tempfile, isopt
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "proposal.isopt")
        ...     isopt.save(path, isopt.proposals.normal({"mean": 2.0}))
        ...     float(isopt.load(path).loc["mean"])
        2.0
    """
    target, encoder = _as_path(path).resolve(), Encoder()
    header = json.dumps({"version": VERSION, "content": encoder.encode(value)})
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _created_like(target, partial) as file:
            with zipfile.ZipFile(file, "w") as archive:
                # ZipInfo has a fixed date, so equal values give equal files.
                archive.writestr(zipfile.ZipInfo(_HEADER), header)
                for number, array in enumerate(encoder.arrays):
                    with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _check_size(archive: zipfile.ZipFile, file_size: int) -> None:
    """Members that share their bytes would load as more than the file holds."""
    if sum(member.file_size for member in archive.infolist()) > file_size:
        raise ValueError("its members are larger than the file, so they overlap or are compressed")


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Its checksum is verified. Since nothing is compressed, it is no larger than the file."""
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")
    return archive.read(name)


def load(path: str | os.PathLike[str], *, types: Sequence[type] = ()) -> Any:
    """Read what `save` wrote. It imports nothing and runs nothing that the file names.

    A proposal comes back in the working precision. Other arrays keep theirs: a float64 result stays
    a NumPy array where JAX works in float32, since rounding it could exceed its error bar.

    Args:
        path: The file.
        types: Your own named tuples and dataclasses, if the file holds any. They are matched by name.

    Raises:
        ValueError: If the file is cut short, damaged, not isopt's, or from a newer format.

    Examples:
        >>> import pathlib, tempfile, isopt
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "result.isopt")
        ...     isopt.save(path, isopt.snis([0.0, 0.0, 0.0, 0.0], [1.0, 2.0, 3.0, 4.0]))
        ...     float(isopt.load(path).value)
        2.5
    """
    if not isinstance(types, list | tuple) or not all(isinstance(cls, type) for cls in types):
        raise TypeError(f"types must be a list of classes, as in types=[Point], but got {types!r:.60}.")
    with open(_as_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive, os.fstat(file.fileno()).st_size)
                header = json.loads(_member(archive, _HEADER))
                if (version := header["version"]) == VERSION:

                    def read(number: int) -> np.ndarray:
                        content = io.BytesIO(_member(archive, f"{number}.npy"))
                        return np.lib.format.read_array(content, allow_pickle=False)

                    return Decoder(read, types).decode(header["content"])
        except UnknownTypeError:
            raise
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is not a file from isopt.save, or it is cut short or damaged ({error!s:.100})."
            ) from error
    raise ValueError(
        f"{path} has format version {version!r:.20}, but this isopt reads version {VERSION}. Upgrade isopt."
    )
