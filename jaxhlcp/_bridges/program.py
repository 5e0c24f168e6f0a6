"""A cone program whose data are affine in some parameters, as plain data.

`reduction` writes it from a CVXPY problem, and `layer` evaluates it. It holds only dictionaries,
arrays and `Cones`, so its pickle names no private class and loads without CVXPY.

The vector θ lists the entries of the parameters, one after the other, then the terms of the
`Rotation` if there is one, and ends with θ[−1] = 1.
"""

from typing import Any, Literal, NotRequired, TypedDict

import numpy as np
from jaxtyping import Float, Int, Num

from jaxhlcp._config.cones import Cones


class Parameter(TypedDict):
    """One of the user's parameters.

    In θ, its entries are followed by their imaginary parts if it is complex, and by their
    logarithms if it has `logarithms`.
    """

    name: str
    shape: tuple[int, ...]
    complex: bool
    symmetric: bool
    logarithms: bool
    lower: Float[np.ndarray, " entries"]
    upper: Float[np.ndarray, " entries"]


class Terms(TypedDict):
    """An array, as a sum of terms. Term k adds coefficients[k]·θ[sources[k]] at indices[:, k]."""

    shape: tuple[int, ...]
    sparse: bool
    indices: Int[np.ndarray, "axes terms"]
    sources: Int[np.ndarray, " terms"]
    coefficients: Float[np.ndarray, " terms"]


class Output(TypedDict):
    """One of the user's variables, as a selection from a field v of the solution.

    Index k > 0 selects v[k − 1], index −k selects −v[k − 1], and index 0 selects zero. A complex
    index selects a real and an imaginary part.
    """

    field: Literal["x", "y", "z"]
    indices: Num[np.ndarray[Any, Any], "..."]


class Rotation(TypedDict):
    """The cones (λu + v/λ, λu − v/λ, …). Sides 2k and 2k + 1 are the u and v of cone k.

    Each of the `terms` enters θ with the factor of a side, which is λ for u and 1/λ for v. The size
    of a side is the least of its quotients |numerator/denominator|.
    """

    terms: Terms
    term_sides: Int[np.ndarray, " terms"]
    numerators: Terms
    denominators: Terms
    size_sides: Int[np.ndarray, " sizes"]


class Program(TypedDict):
    """The reduced problem, and the maps to and from it.

    Attributes:
        starts: Where each parameter begins in θ, and then where the rotation's terms do.
        arrays: The arguments of the solver, and the objective's `constant`.
        cones: `None` for a QP or LP.
        sense: −1 if the user maximizes, and otherwise 1.
        geometric: Whether x and the objective are the logarithms of the user's.
        rotation: `None` if no cone is rotated. Older pickles lack it.
    """

    parameters: list[Parameter]
    starts: list[int]
    arrays: dict[str, Terms]
    cones: Cones | None
    outputs: list[Output]
    sense: int
    geometric: bool
    rotation: NotRequired[Rotation | None]
