"""Reading .npz and .mat files, shapes before values, and writing .npz files."""

import contextlib
import io
import json
import math
import os
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

_SAVE_V7 = "Save it again with save('-v7', 'problem.mat')."
# Files that are known by their first bytes, and cannot be read.
_OTHER_FORMATS = {
    b"MATLAB 7.3": f"is a MATLAB v7.3 (HDF5) file, which cannot be read. {_SAVE_V7}",
    b"\x89HDF": f"is an HDF5 file, which cannot be read. {_SAVE_V7}",
    b"# Created by Octave": f"is in Octave's text format, which cannot be read. {_SAVE_V7}",
    b"Octave-1-": f"is in Octave's binary format, which cannot be read. {_SAVE_V7}",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
    b"\x93NUMPY": "is a .npy file, which holds one unnamed array. Save them all with numpy.savez.",
}
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


class InputError(Exception):
    """Bad input. The message names the cause and the remedy."""


class Declared(NamedTuple):
    """What a file says of an array before it is read."""

    shape: tuple[int, ...]
    maybe_sparse: bool = False


class Archive(Protocol):
    """A file of named arrays."""

    names: list[str]

    def declared(self, name: str) -> Declared: ...

    def load(self, names: list[str]) -> dict[str, Any]: ...


def open_archive(path: Path) -> Archive:
    """Tell a file's format by its content, and list its arrays."""
    try:
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    for mark, message in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path} {message}")
    if start.startswith(b"PK"):
        return _Npz(path)
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return _Mat(path)
    raise InputError(
        f"{path} is {'damaged, or is not a .npz or .mat file' if start else 'empty'}. "
        "Save the arrays with numpy.savez or with MATLAB's save."
    )


@contextlib.contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """The parsers fail on a damaged file with errors of a dozen kinds, or only warn."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error)[:100] or type(error).__name__
        raise InputError(
            f"{path} is damaged or cut short ({cause}). Save or copy it again."
        ) from None


def _not_numbers(name: str, kind: object) -> InputError:
    return InputError(f"{name} must hold real numbers, not {kind}. Save it as a float array.")


class _Npz:
    def __init__(self, path: Path) -> None:
        self._path = path
        with _parsing(path), zipfile.ZipFile(path) as archive:
            self.names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def declared(self, name: str) -> Declared:
        with _parsing(self._path), zipfile.ZipFile(self._path) as archive:
            with archive.open(f"{name}.npy") as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(file)
            if min(shape, default=0) < 0:
                raise ValueError(f"{name} has shape {shape}")
        if dtype.hasobject:
            raise InputError(
                f"{name} is a pickled Python object, which is never loaded. Save it as a plain "
                "array, leave it out if it is None, or save a sparse matrix with scipy.io.savemat."
            )
        if dtype.kind not in "fiub":
            raise _not_numbers(name, dtype)
        return Declared(shape)

    def load(self, names: list[str]) -> dict[str, Any]:
        with _parsing(self._path), np.load(self._path, allow_pickle=False) as archive:
            return {name: archive[name] for name in names}


class _Mat:
    def __init__(self, path: Path) -> None:
        self._path = path
        with _parsing(path):
            listing = json.loads(self._ask([]))
        self._listing = {name: (tuple(shape), kind) for name, shape, kind in listing}
        self.names = list(self._listing)

    def declared(self, name: str) -> Declared:
        shape, kind = self._listing[name]
        if not kind.startswith(_MATLAB_NUMBERS) and math.prod(shape) != 0:
            raise _not_numbers(name, f"a MATLAB {kind}")
        return Declared(shape, maybe_sparse=kind == "sparse")

    def load(self, names: list[str]) -> dict[str, Any]:
        arrays = {}
        with _parsing(self._path), np.load(io.BytesIO(self._ask(names))) as parts:
            for name in names:
                array = arrays[name] = parts[name]
                if array.dtype.kind not in "fiub":
                    raise _not_numbers(name, array.dtype)
                if f"{name} rows" in parts:
                    places = parts[f"{name} rows"], parts[f"{name} columns"]
                    arrays[name] = scipy.sparse.coo_array((array, places), self._listing[name][0])
        return arrays

    def _ask(self, names: list[str]) -> bytes:
        command = [sys.executable, "-P", Path(__file__).with_name("mat_reader.py"), self._path]
        done = subprocess.run([*command, *names], capture_output=True)
        if done.returncode != 0:
            said = done.stderr.decode(errors="replace").splitlines()
            raise ValueError(said[-1] if said and done.returncode == 1 else "the reader crashed")
        return done.stdout


def check_target(path: Path, source: Path | None) -> None:
    """Refuse an output path before any work is spent."""
    if path.is_dir() or (path.exists() and not path.is_file()):
        raise InputError(f"--out {path} is not a regular file. Give a name such as solution.npz.")
    if not path.parent.is_dir():
        raise InputError(f"--out {path}: the folder {path.parent} does not exist. Create it first.")
    if source is not None and source.exists() and path.exists() and path.samefile(source):
        raise InputError(f"--out {path} would overwrite the problem. Give another name.")


def save(path: Path, arrays: dict[str, Any]) -> None:
    """Write a .npz file whole, or leave what was there."""
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another --out.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
