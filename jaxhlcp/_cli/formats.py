"""Detect the format of a file, and choose its reader."""

from pathlib import Path

from jaxhlcp._cli import fclib, mps
from jaxhlcp._cli.files import SAVE_V7, Archive, InputError, Mat, Npz

# The first bytes of formats that are not supported, and the error message for each.
_UNSUPPORTED_FORMATS = {
    b"MATLAB 7.3": f"is a MATLAB v7.3 (HDF5) file, which cannot be read. {SAVE_V7}",
    b"# Created by Octave": f"is in Octave's text format, which cannot be read. {SAVE_V7}",
    b"Octave-1-": f"is in Octave's binary format, which cannot be read. {SAVE_V7}",
    b"BZh": "is compressed with bzip2. Unpack it first.",
    b"\xfd7zXZ": "is compressed with xz. Unpack it first.",
    b"\x93NUMPY": "is a .npy file, which holds one unnamed array. Save them all with numpy.savez.",
}


def open_archive(path: Path) -> Archive:
    """Open a file with the reader for its format, which is detected from its first bytes."""
    try:
        if path.is_fifo():
            raise InputError(f"{path} is a pipe, which cannot be read twice. Save it to a file.")
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if start.startswith(b"PK"):
        return Npz(path)
    if start.startswith(b"\x89HDF"):
        return fclib.read(path)
    for mark, message in _UNSUPPORTED_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path} {message}")
    if start and not start.startswith(b"MATLAB") and mps.is_mps(path):
        return mps.read(path)
    if start.startswith(b"\x1f\x8b"):
        raise InputError(
            f"{path} is compressed with gzip, and holds no MPS or QPS file. Unpack it first."
        )
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return Mat(path)
    cause = "damaged, or is not a .npz, .mat, .mps, .qps or .hdf5 file" if start else "empty"
    raise InputError(f"{path} is {cause}. Save the arrays with numpy.savez or with MATLAB's save.")
