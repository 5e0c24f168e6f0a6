"""Which part of a solver found a result. It is private: `benchmarks/stages.py` counts it."""

import enum


class Stage(enum.IntEnum):
    """The stage that proposed the returned point or ray. The kernel uses the same numbers."""

    # No point was proposed, as for invalid input.
    NONE = 0
    # Vertex steps from the user's `init`.
    WARM_START = 1
    # Vertex steps from the back end's own first guess.
    FIRST_GUESS = 2
    # The kernel's dual active-set method for a QP or LP.
    ACTIVE_SET = 3
    # Vertex steps after the kernel's principal pivoting.
    PIVOTING = 4
    # The central path from its first, second or third start, or vertex steps from a point on it.
    FIRST_START = 5
    SECOND_START = 6
    THIRD_START = 7
    # Vertex steps after every start has stalled.
    LAST_VERTEX_STEPS = 8
    # The second pass's own solve of a QP.
    SECOND_PASS = 9
    # A task of the second pass that gave a ray, which is mostly an auxiliary LP.
    AUXILIARY_LP = 10
    # Vertex steps after Lemke's method.
    LEMKE = 11
    # The method for friction and nonlinear problems.
    SMOOTHING_NEWTON = 12
    # One of the paper's methods.
    FULL_NEWTON = 13
    # Any stage in float64 arithmetic, for a problem that float32 has left.
    FLOAT64 = 14
