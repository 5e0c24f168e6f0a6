"""Read .npz and .mat files of named arrays, and write .npz files.

A reader reports the shape of an array before it loads the values, so that an array that is too
large can be refused before any memory is allocated for it.
"""

import contextlib
import io
import json
import math
import os
import shutil
import stat
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from jaxhlcp._base.arguments import native

SAVE_V7 = "Save it again with save('-v7', 'problem.mat')."
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")

# A .npz file holds a sparse matrix X in CSR format, as X_data, X_indices, X_indptr and X_shape.
_CSR_PARTS = ("data", "indices", "indptr", "shape")
# No array, matrix to be factored or result may hold more numbers: 16 GiB in float64.
MOST_NUMBERS = 2**31


class InputError(Exception):
    """Bad input. The message names the cause and the remedy."""


class Declared(NamedTuple):
    """The shape and storage of an array, as the file's header declares them."""

    shape: tuple[int, ...]
    sparse: bool = False


class Archive(Protocol):
    """A file of named arrays."""

    @property
    def names(self) -> list[str]: ...

    def declared(self, name: str) -> Declared: ...

    def load(self, names: list[str]) -> dict[str, Any]: ...


class Loaded(NamedTuple):
    """An `Archive` that is held in memory. `sense` is −1 if its objective is to be maximized."""

    arrays: dict[str, Any]
    sense: int = 1

    @property
    def names(self) -> list[str]:
        return list(self.arrays)

    def declared(self, name: str) -> Declared:
        return Declared(self.arrays[name].shape, scipy.sparse.issparse(self.arrays[name]))

    def load(self, names: list[str]) -> dict[str, Any]:
        return {name: self.arrays[name] for name in names}


def warn(message: str) -> None:
    """Print a warning to standard error."""
    print("jaxhlcp: warning:", message, file=sys.stderr)


def refuse_above_limit(what: str, shape: tuple[int, ...]) -> None:
    """Raise before an array of this shape is allocated, if it is too large."""
    if math.prod(shape) > MOST_NUMBERS:
        raise InputError(
            f"{what} is too large: {' x '.join(map(str, shape))} numbers, and the limit is "
            f"{MOST_NUMBERS:,}. Split the batch, or call the library from Python."
        )


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn the many exceptions and warnings of parsers on a damaged file into one `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            yield
    except (InputError, MemoryError, ModuleNotFoundError):
        raise
    except Exception as error:
        cause = str(error)[:100] or type(error).__name__
        raise InputError(
            f"{path} is damaged or cut short ({cause}). Save or copy it again."
        ) from None


def _not_numbers(name: str, kind: object) -> InputError:
    return InputError(f"{name} must hold real numbers, not {kind}. Save it as a float array.")


class Npz:
    """The `Archive` for a NumPy .npz file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with parsing(path), zipfile.ZipFile(path) as archive:
            stored = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            if archive.namelist() and not stored:
                raise InputError(f"{path} is a zip archive without NumPy arrays. Unpack it first.")
        # X is sparse if all four of its CSR arrays are there, and no plain array is named X.
        candidates = (name.removesuffix("_indptr") for name in stored if name.endswith("_indptr"))
        self._sparse = [
            name
            for name in candidates
            if name not in stored and all(f"{name}_{part}" in stored for part in _CSR_PARTS)
        ]
        self.names = stored + self._sparse

    def declared(self, name: str) -> Declared:
        if name not in self._sparse:
            return self._header(name)
        *arrays, shape = (self._header(f"{name}_{part}").shape for part in _CSR_PARTS)
        for part, each in zip(_CSR_PARTS, arrays, strict=False):
            refuse_above_limit(f"{name}_{part}", each)
        sizes = self.load([f"{name}_shape"])[f"{name}_shape"] if shape == (2,) else None
        if sizes is None or sizes.dtype.kind not in "iu" or sizes.min() < 0:
            raise InputError(
                f"{name}_shape must hold two integers: the numbers of rows and columns."
            )
        return Declared(tuple(sizes.tolist()), sparse=True)

    def _header(self, name: str) -> Declared:
        with parsing(self._path), zipfile.ZipFile(self._path) as archive:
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
        with parsing(self._path), np.load(self._path, allow_pickle=False) as archive:
            return {
                name: _csr(name, *(native(archive[f"{name}_{part}"]) for part in _CSR_PARTS))
                if name in self._sparse
                else native(archive[name])
                for name in names
            }


def _csr(name: str, data: Any, indices: Any, starts: Any, shape: Any) -> scipy.sparse.csr_array:
    try:
        if (indices.dtype.kind not in "iu" and indices.size) or starts.dtype.kind not in "iu":
            raise ValueError("its indices must be integers")
        matrix = scipy.sparse.csr_array((data, indices, starts), tuple(shape))
        matrix.check_format(full_check=True)
        if starts[-1] != len(data):
            raise ValueError(f"{name}_indptr must end with the number of entries")
    except ValueError as error:
        raise InputError(
            f"The parts of {name} do not form a sparse matrix by rows: {error}."
        ) from None
    return matrix


class Mat:
    """The `Archive` for a MATLAB .mat file up to v7, which mat_reader.py reads in a subprocess."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with parsing(path):
            listing = json.loads(self._run_reader([]))
        self._listing = {name: (tuple(shape), kind) for name, shape, kind in listing}
        self.names = list(self._listing)

    def declared(self, name: str) -> Declared:
        shape, kind = self._listing[name]
        if not kind.startswith(_MATLAB_NUMBERS) and math.prod(shape) != 0:
            raise _not_numbers(name, f"a MATLAB {kind}")
        return Declared(shape, sparse=kind == "sparse")

    def load(self, names: list[str]) -> dict[str, Any]:
        arrays = {}
        with parsing(self._path), np.load(io.BytesIO(self._run_reader(names))) as parts:
            for name in names:
                array = arrays[name] = native(parts[name])
                if array.dtype.kind not in "fiub":
                    raise _not_numbers(name, array.dtype)
                if f"{name} rows" in parts:
                    coordinates = parts[f"{name} rows"], parts[f"{name} columns"]
                    arrays[name] = scipy.sparse.coo_array(
                        (array, coordinates), self._listing[name][0]
                    )
        return arrays

    def _run_reader(self, names: list[str]) -> bytes:
        command = [sys.executable, "-P", Path(__file__).with_name("mat_reader.py"), self._path]
        done = subprocess.run([*command, *names], capture_output=True)
        if done.returncode != 0:
            error_lines = done.stderr.decode(errors="replace").splitlines()
            raise ValueError(
                error_lines[-1] if error_lines and done.returncode == 1 else "the reader crashed"
            )
        return done.stdout


def check_target(path: Path, source: Path | None) -> None:
    """Raise if the output path is unusable. This runs before the solve, so that no work is lost."""
    with _writing(path):
        _check_replaceable(path, source)
        with _partial(path):
            pass


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another --out.") from None


@contextlib.contextmanager
def _partial(path: Path) -> Iterator[tuple[Path, Path]]:
    """The file that `path` links to, and a new empty one beside it, which is deleted at the end."""
    with contextlib.suppress(FileNotFoundError):
        # This raises for links that form a loop.
        path.stat()
    target = path.resolve()
    partial = target.with_name(f".jaxhlcp.{os.urandom(8).hex()}.partial")
    partial.touch(exist_ok=False)
    try:
        yield target, partial
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _check_replaceable(path: Path, source: Path | None) -> None:
    if path.is_dir() or (path.exists() and not path.is_file()):
        raise InputError(f"--out {path} is not a regular file. Give a name such as solution.npz.")
    if not path.parent.is_dir():
        raise InputError(f"--out {path}: the folder {path.parent} does not exist. Create it first.")
    if source is not None and os.path.exists(source) and path.exists() and path.samefile(source):
        raise InputError(f"--out {path} would overwrite the problem. Give another name.")
    if not path.exists():
        return
    if not os.access(path, os.W_OK):
        raise InputError(f"--out {path} is read-only. Give another name.")
    if path.stat().st_size and not _is_npz(path):
        raise InputError(
            f"--out {path} exists and is no .npz file. Give another name, or delete it first."
        )


def _is_npz(path: Path) -> bool:
    """Whether this is a zip archive of NumPy arrays only. Spreadsheets are zip archives too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return all(name.endswith(".npy") for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _copy_access(source: Path, target: Path) -> None:
    """Give `target` the permissions of `source`, and its group and owner where that is allowed."""
    status = source.stat()
    if hasattr(os, "chown"):
        for owner, group in (-1, status.st_gid), (status.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(target, owner, group)
    # Access control lists are extended attributes, which this copies where it can.
    with contextlib.suppress(OSError):
        shutil.copystat(source, target)
    # Some file systems have no permissions to set.
    if target.stat().st_mode != status.st_mode:
        target.chmod(stat.S_IMODE(status.st_mode))


def save(path: Path, arrays: dict[str, Any]) -> None:
    """Write a .npz file atomically: after a failure, an existing file is unchanged."""
    with _writing(path), _partial(path) as (target, partial):
        with partial.open("wb") as file:
            if target.exists():
                _copy_access(target, partial)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
