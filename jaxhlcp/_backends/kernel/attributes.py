"""The attributes of a kernel call: the table's constants, the options, and the choice of layout."""

import dataclasses
import signal
from typing import Any

import numpy as np

from jaxhlcp._backends.kernel.loader import Kernel
from jaxhlcp._backends.kernel.operands import Operands
from jaxhlcp._config.constants import Constants, constants_for
from jaxhlcp._config.options import Options


def attributes(
    kernel: Kernel,
    operands: Operands,
    batch: int,
    dtype: np.dtype[Any],
    options: Options,
    always_float64: bool,
) -> dict[str, Any]:
    """What every handler is told. Some handlers compute in float64 for data of either type."""
    constants, size = constants_for(dtype), sum(operands.sizes)
    # How many vector registers one entry of every problem would fill.
    groups = batch * dtype.itemsize / kernel.vector_bytes
    wide = operands.qp and operands.row_starts is None and constants.is_wide(*operands.sizes)
    if operands.bands is not None:
        across = False
    elif operands.qp and operands.row_starts is None and not wide:
        shared = all(each is None or len(each) == 1 for each in operands.arrays)
        largest = constants.largest_shared_qp_across if shared else constants.largest_qp_across
        across = operands.sizes[0] * size <= largest and batch * 8 >= kernel.vector_bytes
    elif operands.row_starts is None and not wide:
        across = size <= constants.largest_across and groups >= constants.fewest_groups
    else:
        across = (
            size <= constants.largest_sparse_across and groups >= constants.fewest_sparse_groups
        )
    wider = constants_for(np.float64, data=dtype)
    # Such a handler keeps the aim of the data's type, and has the rounding of its own.
    first = dataclasses.replace(constants, roundoff=wider.roundoff) if always_float64 else constants
    tables = _settings(kernel, operands, first, options)
    if dtype == np.float32:
        # A QP must not be solved beyond the rounding of its data, whatever the arithmetic.
        again = dataclasses.replace(options, in_second_pass=operands.qp)
        second = _settings(kernel, operands, wider, again)
        tables |= {f"float64_{name}": table for name, table in second.items()}
    return tables | {
        "sizes": np.array(operands.sizes, np.int64),
        "qp": operands.qp,
        "across": across,
        "wide": wide,
        "diagonal": operands.diagonal,
        "bands": np.array(operands.bands or [-1] * 4, np.int64),
        # A program with a handler of its own does not want Ctrl-C to stop anything.
        "interruptible": signal.getsignal(signal.SIGINT) is signal.default_int_handler,
    }


def _settings(
    kernel: Kernel, operands: Operands, constants: Constants, options: Options
) -> dict[str, Any]:
    """The attributes from which the kernel fills one `Settings`, which src/settings.h lists."""
    numbers = dataclasses.asdict(constants) | _for_this_call(
        constants, sum(operands.sizes), options
    )
    return {
        "settings": np.array([numbers[name] for name in kernel.settings], float),
        "trials": np.array(constants.trials, float).ravel(),
        "first_pass_starts": np.array(constants.first_pass_starts, float).ravel(),
        "second_pass_starts": np.array(constants.second_pass_starts, float).ravel(),
        "ray_cuts": np.array(constants.ray_cuts, float),
        "conic_lengths": np.array(constants.conic_lengths, float),
    }


def _for_this_call(constants: Constants, size: int, options: Options) -> dict[str, float]:
    """The settings that depend on the options, or on the number of unknowns."""
    aim, second_pass = options.aim(constants), options.for_second_pass(constants)
    exact = constants_for(constants.dtype)
    of_lp = options.for_second_pass(exact)
    return {
        "tol": options.tol,
        "aim": aim,
        "near_aim": options.near_aim(constants),
        "second_pass_tol": second_pass.tol,
        "second_pass_aim": second_pass.aim(constants),
        "lp_tol": of_lp.tol,
        "lp_aim": of_lp.aim(exact),
        "max_steps": options.max_steps,
        "last_steps": constants.last_steps(size),
        "guess_steps": constants.guess_steps(size),
        "most_violations": max(constants.pivoting_violations, int(constants.pivoting_share * size)),
    }
