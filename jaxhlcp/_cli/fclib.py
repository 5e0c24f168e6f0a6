"""FCLIB's HDF5 files, which hold one problem of frictional contact."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxhlcp._base.arguments import native
from jaxhlcp._base.extras import importing
from jaxhlcp._cli import ranges
from jaxhlcp._cli.files import SAVE_V7, InputError, Loaded, parsing, refuse_above_limit, warn

# A matrix's `nz` is its number of triplets, or one of these codes for the CSC and CSR formats.
_BY_COLUMNS, _BY_ROWS = -1, -2


def read(path: Path) -> Loaded:
    """Read W, q and mu. For a global problem, W and q come from eliminating the body velocities."""
    with importing("h5py", "files", f"Reading the HDF5 file {path}"):
        import h5py

    with parsing(path), h5py.File(path, "r") as file:
        group: Any = file.get("fclib_local") or file.get("fclib_global")
        if any(_rolls(file, str(name)) for name in file):
            raise InputError(f"{path} has rolling friction, which is not supported.")
        if group is None:
            raise InputError(
                f"{path} is an HDF5 file with neither fclib_local nor fclib_global in it. "
                f"If it is Octave's: {SAVE_V7}"
            )
        if any(name in group and _integer(group[name], "n") for name in "VG"):
            raise InputError(f"{path} has bilateral constraints, which are not supported.")
        vectors = group["vectors"]
        W, q = (
            (_matrix(group["W"]), _array(vectors, "q"))
            if "W" in group
            else _eliminate_velocities(group)
        )
        mu, dimension = _array(vectors, "mu"), _integer(group, "spacedim")
    if dimension not in (2, 3) or len(q) != dimension * len(mu):
        raise InputError(
            f"{path} has {len(q)} rows, which are not {len(mu)} contacts in {dimension} dimensions."
        )
    above, below = scipy.sparse.triu(W, 1), scipy.sparse.tril(W, -1)
    if bool(above.count_nonzero()) != bool(below.count_nonzero()):
        warn(f"{path} has a triangular W, which is read as it is, and not mirrored.")
    return Loaded({"W": W, "q": q, "mu": mu})


def _rolls(file: Any, name: str) -> bool:
    return name.startswith("fclib") and ("rolling" in name or f"{name}/vectors/mu_r" in file)


def _array(group: Any, name: str) -> np.ndarray[Any, Any]:
    refuse_above_limit(f"{group.name}/{name}", group[name].shape)
    if group[name].dtype.kind not in "fiu":
        raise ValueError(f"{group.name}/{name} holds no numbers")
    return native(np.ravel(group[name][()]))


def _integer(group: Any, name: str) -> int:
    return int(_array(group, name).item())


def _matrix(group: Any) -> Any:
    shape, count = (_integer(group, "m"), _integer(group, "n")), _integer(group, "nz")
    refuse_above_limit(group.name, (max(shape), 8))
    p, i, x = (_array(group, name) for name in "pix")
    x = x.astype(float)
    if count > min(len(p), len(i), len(x)):
        raise ValueError(f"{group.name} has fewer than its {count} entries")
    if count >= 0:
        # Siconos writes the columns in p, as CSparse does. FCLIB's header has the rows there.
        rows, cols = i[:count], p[:count]
        if count and (rows.max() >= shape[0] or cols.max() >= shape[1]):
            rows, cols = cols, rows
        return scipy.sparse.csr_array((x[:count], (rows, cols)), shape)
    if count not in (_BY_COLUMNS, _BY_ROWS):
        raise ValueError(f"{group.name}/nz is {count}")
    kind = scipy.sparse.csc_array if count == _BY_COLUMNS else scipy.sparse.csr_array
    matrix = kind((x[: p[-1]], i[: p[-1]], p), shape)
    matrix.check_format(full_check=True)
    return scipy.sparse.csr_array(matrix)


def _eliminate_velocities(group: Any) -> tuple[scipy.sparse.csr_array, np.ndarray[Any, Any]]:
    """Eliminate v from Mv = Hr + f and u = Hᵀv + w, which gives W = HᵀM⁻¹H and q = HᵀM⁻¹f + w."""
    # A mass matrix is symmetric, and LMGC90 stores only one of its triangles.
    M, H = ranges.symmetric(_matrix(group["M"])), _matrix(group["H"])
    response = H.T @ _inverse(M)
    # Each nonzero of HᵀM⁻¹ contributes at most one row of H to W, which bounds W's nonzeros.
    refuse_above_limit("W", (min(H.shape[1] ** 2, int(response.nnz * np.diff(H.indptr).max())),))
    f, w = (_array(group["vectors"], name) for name in "fw")
    if (len(f), len(w)) != H.shape:
        raise ValueError(f"H has shape {H.shape}, but f and w have {len(f)} and {len(w)} entries")
    return response @ H, response @ f + w


def _inverse(M: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The sparse inverse of M, which up to a permutation has one diagonal block for each body.

    Right-hand side k has a 1 at the kth unknown of every block, so its solution holds column k of
    the inverse of every block. The number of solves is thus the order of the largest block.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    body = connected_components(M, directed=False)[1]
    order, sizes = np.argsort(body, kind="stable"), np.bincount(body)
    starts = np.cumsum(sizes) - sizes
    index_in_block = np.argsort(order) - starts[body]
    refuse_above_limit("The inverse of M", (len(body), int(sizes.max())))
    try:
        factors = splu(M.tocsc())
    except RuntimeError:
        raise InputError("The mass matrix M is singular.") from None
    columns = factors.solve(1.0 * (index_in_block[:, None] == np.arange(sizes.max())))
    rows, within = columns.nonzero()
    coordinates = rows, order[starts[body[rows]] + within]
    return scipy.sparse.csr_array((columns[rows, within], coordinates), M.shape)
