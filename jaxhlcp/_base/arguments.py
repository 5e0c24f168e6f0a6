"""Checks of single arguments. They raise at trace time, and name the argument."""

import decimal
import math
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.core import Tracer


def real_number(name: str, value: object, zero_allowed: bool = False) -> float:
    """A positive, finite number that is known at trace time."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, known at trace time, not {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and (number > 0 or (zero_allowed and number == 0))):
        kind = "zero or positive" if zero_allowed else "positive"
        raise ValueError(f"{name} must be finite and {kind}, not {value!r}.")
    return number


def whole_number(name: str, value: object, least: int = 1) -> int:
    """An integer that is known at trace time."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, known at trace time, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}.")
    return int(value)


def boolean(name: str, value: object) -> bool:
    """True or False, known at trace time."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def fixed_shape(name: str, shape: tuple[Any, ...]) -> None:
    """Refuse the symbolic sizes of `jax.export`."""
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"{name} has the symbolic shape {shape}. The chunks, the kernel's layout and the "
            "factorization are chosen from the sizes, so export one program for each size, or pad "
            "the batch to a fixed one."
        )


def is_sparse(value: object) -> bool:
    """Whether this is one of SciPy's or JAX's sparse matrices."""
    of_jax = sys.modules.get("jax.experimental.sparse")
    return scipy.sparse.issparse(value) or (
        of_jax is not None and isinstance(value, of_jax.JAXSparse)
    )


def refuse_masked(name: str, value: object) -> None:
    """Raise for masked entries, where NumPy's conversions would use the numbers under the mask."""
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf) for leaf in leaves):
        raise ValueError(
            f"{name} has masked entries, and the solver needs a number for each. Choose one with "
            "the array's method `filled`, such as inf for an upper bound that is absent."
        )


def real_array(name: str, value: Any) -> Any:
    """A JAX or NumPy array of real numbers. Nothing is moved to a device."""
    if is_sparse(value):
        raise TypeError(f"{name} is a sparse matrix, and must be a dense array here.")
    refuse_masked(name, value)
    if getattr(value, "requires_grad", False):
        raise TypeError(
            f"{name} is a tensor with a gradient, which JAX cannot carry. Pass it, or a sparse "
            "tensor made from it, straight to a solver of jaxhlcp.torch."
        )
    try:
        traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
        array = jnp.asarray(value) if traced or isinstance(value, jax.Array) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if isinstance(array, np.ndarray):
        array = _from_objects(name, array) if array.dtype == object else native(array)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool)):
        raise TypeError(f"{name} must be an array of real numbers, not dtype {array.dtype}.")
    fixed_shape(name, array.shape)
    # Without float64, JAX would wrap large integers round to 32 bits. It has no long double.
    wide = isinstance(array, np.ndarray) and array.itemsize >= 8
    return array.astype(float, copy=False) if wide else array


def native(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """The array in this machine's byte order, which JAX and SciPy's sparse matrices need."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_number(entry: object) -> bool:
    """Whether an entry of an array of objects is a real number."""
    return isinstance(entry, numbers.Real | decimal.Decimal | np.bool_)


def _from_objects(name: str, array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Convert an array of Python's numbers. NumPy alone would also take None, as NaN, and text."""
    for index, entry in np.ndenumerate(array):
        if not is_number(entry):
            found = type(entry).__name__
            found = f"objects such as the {found} at index {list(index)}" if index else found
            raise TypeError(f"{name} must be an array of real numbers, not {found}.")
    return array.astype(float)
