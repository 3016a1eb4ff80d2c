"""Files that are written whole or not at all, and versioned HDF5 files that are safe to open."""

import hashlib
import io
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from json import dumps, loads
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchhalo._version import __version__
from torchhalo.errors import InputError
from torchhalo.probe import HDF5_ERRORS, first_unsafe

PathLike = str | os.PathLike[str]
_USER_BLOCK = 512  # bytes at the start of the file, which HDF5 leaves alone


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, so that long work fails before it starts."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    if path.exists() and not path.is_file():  # writing would replace the device or pipe itself
        raise InputError(f"{path} is not an ordinary file; give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no permission in {path.parent}.")
    return path


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it to `path` if the block succeeds."""
    path = check_writable(path)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name[-50:]}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def fingerprint(*parts: Any) -> str:
    """A short name for some settings and arrays, under which their unfinished work is kept."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Format:
    """A stored format: a JSON header and named arrays in one HDF5 file, with a version.

    From version 2 there are two digests. The attribute `checksum` covers the contents, and decides
    whether a file is damaged. The seal, in HDF5's user block, covers the bytes: a file that still
    matches it is safe to hand to HDF5, and any other is first tried in a process of its own.
    """

    name: str
    version: int
    max_bytes: int

    def write(self, path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        text, arrays = dumps(header), {key: np.asarray(x) for key, x in arrays.items()}
        with atomic_write(path) as scratch:
            with h5py.File(scratch, "w", userblock_size=_USER_BLOCK) as file:
                file.attrs["format"] = f"torchhalo {self.name}"
                file.attrs["format_version"] = self.version
                file.attrs["written_by"] = f"torchhalo {__version__}"
                file.attrs["header"] = text
                file.attrs["checksum"] = _checksum(text, arrays)
                for key, array in arrays.items():
                    file.create_dataset(key, data=array, fletcher32=array.ndim * array.size > 0)
            with scratch.open("r+b") as stream:
                seal = _seal(stream)
                stream.seek(0)
                stream.write(seal)

    def read(self, path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        if not Path(path).is_file():
            raise InputError(f"{path}: no such file.")
        try:
            if not _is_sealed(path) and first_unsafe([path], max_bytes=self.max_bytes):
                raise self.damaged(path, "HDF5 hangs or crashes on it")
            with h5py.File(path, "r") as file:
                version = self._check_version(path, file.attrs)
                text, arrays = file.attrs["header"], self._read_arrays(path, file)
                checksum = file.attrs.get("checksum")
            if (version > 1 or checksum is not None) and checksum != _checksum(text, arrays):
                raise self.damaged(path, "its contents do not match their checksum")
            return loads(text), arrays
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"cannot read {path}: no permission.") from error
        except HDF5_ERRORS as error:
            raise self.damaged(path, error) from error

    def damaged(self, path: PathLike, cause: object) -> InputError:
        return InputError(
            f"{path} is truncated, damaged or not a torchhalo {self.name} file ({cause}). "
            "Copy or make it again. Only HDF5 files can be opened, and not tables."
        )

    def _check_version(self, path: PathLike, attrs: Mapping[str, Any]) -> int:
        found = attrs.get("format", "something else")
        if found != f"torchhalo {self.name}":
            raise InputError(f"{path} is not a torchhalo {self.name} file: it holds {found}.")
        if int(attrs["format_version"]) > self.version:
            raise InputError(
                f"{path} has {self.name} format version {attrs['format_version']}, newer than "
                f"version {self.version} that torchhalo {__version__} reads. Upgrade torchhalo."
            )
        return int(attrs["format_version"])

    def _read_arrays(self, path: PathLike, file: h5py.File) -> dict[str, np.ndarray]:
        datasets: dict[str, h5py.Dataset] = {}
        file.visititems(
            lambda key, item: datasets.update({key: item} if isinstance(item, h5py.Dataset) else {})
        )
        if any(item.external or item.is_virtual for item in datasets.values()):
            raise self.damaged(path, "it refers to data in other files")
        claimed = sum(
            float(np.prod(item.shape, dtype=float)) * item.dtype.itemsize
            for item in datasets.values()
        )
        if claimed > self.max_bytes:
            raise InputError(
                f"{path} claims {claimed / 1e6:,.0f} MB of arrays, over the limit of "
                f"{self.max_bytes / 1e6:,.0f} MB for a {self.name} file. Make it again."
            )
        return {key: np.asarray(item[()]) for key, item in datasets.items()}


def _checksum(header: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for key, array in sorted(arrays.items()):
        digest.update(dumps([key, array.dtype.str, array.shape]).encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _seal(stream: io.BufferedIOBase) -> bytes:
    stream.seek(_USER_BLOCK)
    return b"torchhalo sha256 " + hashlib.file_digest(stream, "sha256").hexdigest().encode()


def _is_sealed(path: PathLike) -> bool:
    with Path(path).open("rb") as stream:
        start = stream.read(_USER_BLOCK)
        return start.startswith(b"torchhalo") and start == _seal(stream).ljust(_USER_BLOCK, b"\0")


def encode_labels(labels: np.ndarray) -> np.ndarray:
    """HDF5 holds text as UTF-8 bytes."""
    return np.char.encode(labels.astype(str)) if labels.dtype.kind in "UOT" else labels


def decode_labels(stored: np.ndarray) -> np.ndarray:
    return np.char.decode(stored) if stored.dtype.kind == "S" else stored
