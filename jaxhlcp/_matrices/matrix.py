"""What the solver asks of a matrix structure. Nothing outside this folder knows which it has."""

from __future__ import annotations

import abc
import enum
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from jaxhlcp._base.precision import Precision
from jaxhlcp._base.types import Blocks, Count, Flag, Mask, Vector

if TYPE_CHECKING:
    from jaxhlcp._matrices.sparse import Entries
    from jaxhlcp._matrices.system import Pencil, System

# Applies the inverse of a factored matrix.
Inverse = Callable[[Vector], Vector]


class Box(NamedTuple):
    """The vectors of a problem."""

    b: Vector
    lb: Vector
    ub: Vector


class Question(enum.IntEnum):
    """What is asked, in this order, about a problem that the first pass has not solved."""

    # By how little can the linear constraints be missed? If they must be, that is a ray.
    FEASIBILITY = 0
    # What is the solution, if every factorization is the stable one?
    SOLUTION = 1
    # Along which direction do a QP's costs fall without end?
    DESCENT = 2


class Recast(NamedTuple):
    """A monotone box LCP whose solution holds the answer to a `Question`."""

    M: Matrix
    box: Box
    # The entries of its vectors that correspond to those of the original.
    answer: slice


class Operands(NamedTuple):
    """The matrices as the CPU kernel reads them."""

    structure: str
    # Q or P, R, and G and A or a sparse pattern.
    arrays: Sequence[Array | None]
    # The numbers of variables, inequalities and equalities.
    sizes: tuple[int, int, int]


class Operator(abc.ABC):
    """A batch of linear maps, as a pytree whose leaves have the batch axis first."""

    # Whether this is R = −I, so that s = Qx − b.
    explicit: ClassVar[bool] = False

    @abc.abstractmethod
    def transpose(self) -> Self:
        """The transposed matrices."""

    @abc.abstractmethod
    def matvec(self, x: Vector) -> Vector:
        """Mx."""

    @abc.abstractmethod
    def matvec_with_size(self, x: Vector) -> tuple[Vector, Vector]:
        """Mx and |M||x|."""

    def measures(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """The same, and the sum of the sizes in each row."""
        return *self.matvec_with_size(x), self.matvec_with_size(jnp.ones_like(x[:1]))[1]


class Matrix(Operator):
    """Square matrices that can be factored. Only the abstract methods have to be written."""

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """About how many numbers the factors of one matrix hold."""

    @abc.abstractmethod
    def row_max(self, x: Vector) -> Vector:
        """The largest entry in each row of |M|·diag(x), for x > 0."""

    @abc.abstractmethod
    def factor(self, pencil: Pencil) -> Inverse:
        """Factor a pencil whose matrices all have this structure."""

    @abc.abstractmethod
    def recast(self, system: System, box: Box, question: Count) -> Recast:
        """Pose each problem's `question`, which without `costs` is always FEASIBILITY.

        `box` is scaled, and so are all answers but SOLUTION.
        """

    def line_max(self, x: Vector) -> Vector:
        """The larger of `row_max` and the same for the columns."""
        return jnp.maximum(self.row_max(x), self.transpose().row_max(x))

    @property
    def costs(self) -> Mask | None:
        """For the optimality conditions of a QP, the rows that are in units of its costs."""
        return None

    def weigh_costs(self, factors: Vector, box: Box) -> Vector:
        """Adapt the `factors` of a symmetric scaling to each problem's vectors."""
        return factors

    def is_convex(self) -> Flag:
        """False for a QP whose costs are clearly not convex."""
        return jnp.ones(1, bool)

    def shift(self, usual: float, sharp: Flag, constants: Precision) -> Vector:
        """What to add to the diagonal: the `usual` shift, or the least that will do if `sharp`."""
        return jnp.where(sharp[:, None], constants.sharp_shift, np.array(usual, constants.dtype))

    def times_blocks(self, left: Vector, blocks: Blocks, added: Blocks) -> Matrix:
        """diag(left)·M·blocks + added, for forms that are not linear. They use no band."""
        raise NotImplementedError

    def hasty(self) -> Self | None:
        """The same matrices with a quicker and less stable factorization, if there is one."""
        return None

    def guess(self, system: System, box: Box) -> Vector | None:
        """A cheap guess at x − s, which tells the active bounds. It may be wrong, or NaN."""
        return None

    def operands(self, R: Operator) -> Operands | None:
        """What to hand to the CPU kernel, or `None` if it does not know this structure."""
        return None


class Structured(abc.ABC):
    """The base of the public types that stand for a matrix. `data` is the one leaf."""

    data: Shaped[Array, "..."]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrices that this stands for."""

    @abc.abstractmethod
    def to_dense(self) -> Shaped[Array, "*batch rows columns"]:
        """The matrices with all their zeros."""

    @abc.abstractmethod
    def _matrix(self) -> Matrix:
        """The internal form, once `data` has one batch axis."""

    @abc.abstractmethod
    def _entries(self) -> Entries:
        """The same as triplets, for use beside another structure."""

    @abc.abstractmethod
    def tree_flatten(self) -> tuple[tuple[Array], Any]: ...
