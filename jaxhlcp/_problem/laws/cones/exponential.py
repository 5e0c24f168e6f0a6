"""The exponential cone: the closure of the points s = (x, y, w) with y·exp(x/y) ≤ w and y > 0.

Its barrier is F = −log ψ − log y − log w, with ψ = yρ − x and ρ = log(w/y). With the gradient
g = (−1, ρ − 1, y/w) of ψ, and c = (0, 1, −y/w),

    −∇F = g/ψ + (0, 1/y, 1/w),        ∇²F = ggᵀ/ψ² + ccᵀ/(yψ) + diag(0, 1/y², 1/w²).

The cone's curved boundary holds the rays (ρ, 1, e^ρ), and that of its dual cone their normals
(−1, ρ − 1, e^−ρ). In the code, a `Three` has the coordinates x, y and z, so w is `s.z`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.types import Mask, Number, Point, Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.pencil import Weights
from jaxhlcp._matrices.three import Columns, Three, orthogonalized
from jaxhlcp._matrices.triplets import Triplets
from jaxhlcp._problem.laws.cones.cone import Cone, Frame, PerCone, Response

# The projection's ρ lies in a bracket of at most twice this width, beyond which e^−|ρ| is rounding.
# The bisections narrow it to a width of 0.1, from where Newton's steps converge.
_REACH, _BISECTIONS, _NEWTON_STEPS = 50.0, 10, 4


@dataclasses.dataclass(frozen=True)
class Exponential(Cone):
    """This many cones. The axes of a frame are its three vectors, along the middle axis."""

    count: int

    @property
    def rows(self) -> int:
        return 3 * self.count

    @property
    def unit(self) -> np.ndarray[Any, Any]:
        return np.tile([-0.827838399, 0.805102005, 1.290927713], self.count)

    def shared(self, values: Vector) -> Vector:
        return jnp.repeat(values.reshape(len(values), -1, 3).max(-1), 3, axis=1)

    def contains(self, s: Vector, margin: float) -> Mask:
        return jnp.repeat(_contains(Three.of(s), margin), 3, axis=1)

    def project(self, v: Vector) -> Point:
        whole = Three.of(v)
        norm, zero = whole.largest(), Three(0.0, 0.0, 0.0)
        given = whole * jnp.where(norm > 0, -1 / norm, 0.0)
        x, y, w = given.x, given.y, given.z
        rho = _root(given)
        small, square = jnp.exp(-abs(rho)), rho * rho - rho + 1
        # Where |ρ| is large, one of a and b is tiny, and its own formula would cancel.
        a, b = (jnp.maximum(each / square, 0.0) for each in ((rho - 1) * x + y, x - rho * y))
        top = jnp.where(rho > 0, jnp.maximum(w + b * small, 0.0), a * small)
        last = jnp.where(rho > 0, b * small, jnp.maximum(a * small - w, 0.0))
        a, b = jnp.where(rho > 0, top * small, a), jnp.where(rho > 0, b, last * small)
        on_face = (x <= 0) & (y <= 0)
        s = Three(x, 0.0, jnp.maximum(w, 0.0)).where(on_face, Three(rho * a, a, top)) * norm
        z = Three(0.0, -y, jnp.maximum(-w, 0.0)).where(on_face, Three(-b, b * (rho - 1), last))
        in_cone, in_dual = _contains(given, 0.0), (x > 0) & (w < 0) & (_margin(given * -1) >= 0)
        z = zero.where(in_cone, whole.where(in_dual, z * norm))
        return z.rows(), (whole * -1).where(in_cone, zero.where(in_dual, s)).rows()

    def onto_path(self, z: Vector, s: Vector, mu: Number) -> Point:
        # y, w and the first entry of z determine the rest.
        depth, (y, w), tau = -Three.of(z).x, (Three.of(s).y, Three.of(s).z), mu[:, None]
        rho = jnp.where((depth > 0) & (y > 0), jnp.log(w / y), jnp.nan)
        on_path = Three(-depth, depth * (rho - 1) + tau / y, (depth * y + tau) / w)
        return on_path.rows(), Three(y * rho - tau / depth, y, w).rows()

    def response(self, z: Vector, s: Vector, mu: Number | None) -> Response:
        axes, w = _complementary(Three.of(z), Three.of(s))
        frame, steepness = _frame(axes, w), _steepness(Three.of(z), Three.of(s)).rows()

        def exact(u: Vector) -> Vector:
            return self.turn_back(frame.axes, frame.w.x * self.turn(frame.axes, u))

        if mu is None:
            return Response(frame, exact, None, steepness)
        # On the path H⁻¹ = μ∇²F, with ψ = μ/depth. Its part without g is M⁻¹ − I, and the formula
        # of Sherman and Morrison gives I − W = M − pull·Mg(Mg)ᵀ.
        smoothed = (mu > 0)[:, None]
        at, tau = Three.of(jnp.where(smoothed, s, 1.0)), jnp.where(smoothed, mu[:, None], 1.0)
        depth, g = jnp.where(smoothed, -Three.of(z).x, 1.0), _normal(at)
        bend, of_y, of_w = depth / at.y, 1 + tau / at.y / at.y, 1 + tau / at.z / at.z
        determinant = of_y * of_w + bend * (of_w + of_y * g.z * g.z)

        def M(u: Three) -> Three:
            shared = bend * (g.z * u.y + u.z)
            y, w = of_w * u.y + g.z * shared, of_y * u.z + shared
            return Three(u.x, y / determinant, w / determinant)

        pull = depth / (tau + depth * depth * g.dot(M(g)))

        def of_s(u: Three) -> Three:
            return M(u) - M(g) * (depth * pull * M(g).dot(u))

        def times(u: Vector) -> Vector:
            return jnp.where(smoothed, u - of_s(Three.of(u)).rows(), exact(u))

        drift = M(g) * pull + of_s(Three(0.0, 1 / at.y, 1 / at.z))
        smooth = _frame_of_factor(lax.stop_gradient(_hessian_factor(at, tau / depth, tau)))
        w = Weights(*(jnp.where(smoothed, *pair) for pair in zip(smooth.w, frame.w, strict=True)))
        axes = jnp.where(smoothed[..., None], smooth.axes, frame.axes)
        return Response(Frame(axes, w), times, drift.rows(), steepness)

    def centrality(self, z: Vector, s: Vector) -> PerCone:
        # exp(−F(s) − F*(z))/(zᵀs/3)², up to a factor near 1.
        dual, at = Three.of(z), Three.of(s)
        psi, margin, mean = _psi(at), _margin(dual), dual.dot(at) / 3
        inside = (at.y > 0) & (psi > 0) & (dual.x < 0) & (margin > 0) & (mean > 0)
        p = _near_root(margin)
        volume = psi * at.y * at.z * dual.z * (dual.x * p / mean) ** 2 / (1 + p)
        return jnp.where(inside, volume, 0.0)

    def interior(self, z: Vector, s: Vector) -> Frame:
        # The scaling of Dahl and Andersen (2022): H⁻¹ is the update of μ∇²F by the formula of BFGS
        # that takes s to z, and s̃ = −∇F*(z) to z̃ = −∇F(s).
        dual, at = Three.of(z), Three.of(s)
        psi, mu, shadow = _psi(at), dual.dot(at) / 3, _shadow(dual)
        dz = dual - (_normal(at) * (1 / psi) + Three(0.0, 1 / at.y, 1 / at.z)) * mu
        curvature, across = dz.dot(at - shadow * mu), at.cross(shadow)
        length = across.dot(_inverse_hessian(at, across))
        factor = dual * lax.rsqrt(3 * mu), dz * lax.rsqrt(curvature), across * jnp.sqrt(mu / length)
        # On the path the update is 0/0, and near it all rounding. There μ∇²F itself is used.
        constants = constants_for(z.dtype)
        noise = constants.conic_update_margin * constants.eps * (abs(at.x) + at.y) / psi
        updated = (curvature > mu * jnp.maximum(noise, constants.eps**0.5)) & (length > 0)
        own = _hessian_factor(at, psi, mu)
        a, b, c = (new.where(updated, old) for new, old in zip(factor, own, strict=True))
        return _frame_of_factor((a, b, c))

    def centering(self, frame: Frame, point: Point, step: Point, mu: Number) -> Vector:
        # μs̃ + ½H·∇³F[Δs, ∇²F⁻¹Δz].
        dual, at, dz, ds = map(Three.of, (*point, *step))
        g, psi = _normal(at), _psi(at)
        # The relative changes of ψ, y and w along the two vectors, and their changes of log(y/w).
        a, b = (
            Three(g.dot(u) / psi, u.y / at.y, u.z / at.z) for u in (ds, _inverse_hessian(at, dz))
        )
        of_a, of_b = a.y - a.z, b.y - b.z
        bend = of_a * b.x + of_b * a.x
        of_psi = g * (2 * a.x * b.x + at.y / psi * of_a * of_b) + Three(
            0.0, bend + a.y * b.y - a.z * b.z, -g.z * (bend + a.y * b.z + a.z * b.y - 2 * a.z * b.z)
        )
        # This is −½∇³F[Δs, ∇²F⁻¹Δz].
        third = of_psi * (0.5 / psi) + Three(0.0, a.y * b.y / at.y, a.z * b.z / at.z)
        turned = frame.w.s / frame.w.x * self.turn(frame.axes, third.rows())
        return (_shadow(dual) * mu[:, None]).rows() - self.turn_back(frame.axes, turned)

    def turn(self, axes: Array, v: Vector) -> Vector:
        return Three(*(Three.of(axes[:, k]).dot(Three.of(v)) for k in range(3))).rows()

    def turn_back(self, axes: Array, turned: Vector) -> Vector:
        (a, b, c), t = (Three.of(axes[:, k]) for k in range(3)), Three.of(turned)
        return (a * t.x + b * t.y + c * t.z).rows()

    def mixing(self, axes: Array) -> Triplets:
        axis, row = np.indices((3, self.rows)).reshape(2, -1)
        return Triplets(axes.reshape(len(axes), -1), row - row % 3 + axis, row)


def _psi(s: Three) -> PerCone:
    return s.y * jnp.log(s.z / s.y) - s.x


def _normal(s: Three) -> Three:
    """g."""
    return Three(-jnp.ones_like(s.x), jnp.log(s.z / s.y) - 1, s.y / s.z)


def _contains(s: Three, margin: float) -> Array:
    change = abs(s.x) + s.y * (abs(jnp.log(s.z / s.y)) + 2)
    return jnp.where(s.y > 0, _psi(s) >= margin * change, (s.y == 0) & (s.x <= 0) & (s.z >= 0))


def _margin(z: Three) -> PerCone:
    """It is positive inside the dual cone."""
    return 1 - z.y / z.x + jnp.log(-z.z / z.x)


def _near_root(margin: PerCone) -> PerCone:
    """The root of p + log(1 + p) = margin, to within a few percent."""
    return margin * (4 + margin) / (8 + margin)


def _shadow(z: Three) -> Three:
    """The s̃ with −∇F(s̃) = z. Its ψ is −1/z₁, and p = ψ/y solves the equation of `_near_root`."""
    margin = _margin(z)
    p, psi = _near_root(margin), -1 / z.x
    for _ in range(3):
        p -= (p + jnp.log1p(p) - margin) * (1 + p) / (2 + p)
    return Three(psi / p * (z.y * psi + 1 - p) - psi, psi / p, (1 / p + 1) / z.z)


def _hessian_factor(s: Three, psi: PerCone, mu: PerCone) -> Columns:
    """The columns of a triangular B with BBᵀ = μ∇²F."""
    g, root, zero = _normal(s), jnp.sqrt(mu), jnp.zeros_like(psi)
    first, last = jnp.sqrt((s.y + psi) / psi), jnp.sqrt((2 * s.y + psi) / (s.y + psi))
    second = Three(zero, first / s.y, -g.z / (psi * first))
    return g * (root / psi), second * root, Three(zero, zero, root * last / s.z)


def _inverse_hessian(s: Three, v: Three) -> Three:
    """∇²F⁻¹v."""
    g, psi = _normal(s), _psi(s)
    of_y, of_w = s.y * (v.y + g.y * v.x), s.z * (v.z + g.z * v.x)
    shared, divisor = s.y * (of_y + of_w), 2 * s.y + psi
    y, w = s.y * (shared + psi * of_y) / divisor, s.z * (shared + psi * of_w) / divisor
    return Three(psi * psi * v.x + g.y * y + g.z * w, y, w)


def _frame(axes: Columns, w: tuple[Three, Three]) -> Frame:
    return Frame(jnp.stack([each.rows() for each in axes], 1), Weights(w[0].rows(), w[1].rows()))


def _frame_of_factor(columns: Columns) -> Frame:
    """For H⁻¹ = BBᵀ."""
    a, b, c = orthogonalized(columns)
    values = a.dot(a), b.dot(b), c.dot(c)
    w = Three(*(each / (1 + each) for each in values)), Three(*(1 / (1 + each) for each in values))
    return _frame((a.normalized(), b.normalized(), c.normalized()), w)


def _complementary(z: Three, s: Three) -> tuple[Columns, tuple[Three, Three]]:
    """z moves freely along itself, and not at all along s. Across both, the two turn together.

    As ρ changes, s moves along (y, 0, w), and z along −(0, z₁, z₃). Their parts across share dv.
    """
    tiny = constants_for(z.x.dtype).tiny
    has_z, has_s = z.largest() > tiny, s.largest() > tiny
    both = has_z & has_s
    z, s = z.where(both, Three(1.0, 0.0, 0.0)), s.where(both, Three(0.0, 1.0, 0.0))
    normal, ray = z.normalized(), s.normalized()
    across = normal.cross(ray)
    of_z, of_s = abs(across.y * z.x + across.z * z.z), abs(across.x * s.y + across.z * s.z)
    # At a kink, each has a half.
    turning, half = both & (of_z + of_s > 0), jnp.full_like(of_z, 0.5)
    total = jnp.where(turning, of_z + of_s, 1.0)
    alike = jnp.where(has_z == has_s, half, has_z.astype(half.dtype))

    def shares(first: float, turn: PerCone, otherwise: PerCone) -> Three:
        of_normal, of_ray = (jnp.where(both, each, otherwise) for each in (first, 1 - first))
        return Three(of_normal, of_ray, jnp.where(turning, turn / total, otherwise))

    return (normal, ray, across), (shares(1.0, of_z, alike), shares(0.0, of_s, 1 - alike))


def _steepness(z: Three, s: Three) -> Three:
    """The boundary's curvature, times the multiplier, is −z₁/y along x and y, and z₃/w along w.

    The frame shows only the part across z and s. If the three differ much in size, that is little.
    """
    curved = (z.x < 0) & (z.z > 0) & (s.y > 0) & (s.z > 0)
    first, last = jnp.sqrt(-z.x / s.y), jnp.sqrt(z.z / s.z)
    return Three(first, first, last).where(curved, Three(0.0, 0.0, 0.0))


def _root(v: Three) -> PerCone:
    """The ρ with v = a(ρ, 1, e^ρ) − b(−1, ρ − 1, e^−ρ) for some a, b ≥ 0 (Friberg, 2023).

    The first two equations give a and b, whose signs bracket ρ. The largest entry of v is 1.
    """
    far = 1 / constants_for(v.x.dtype).eps
    low = jnp.where(v.x > 0, jnp.clip(1 - v.y / v.x, -far, far), -far)
    high = jnp.where(v.y > 0, jnp.clip(v.x / v.y, -far, far), far)
    low = jnp.maximum(low, jnp.minimum(high, 0.0) - _REACH)
    high = jnp.minimum(high, jnp.maximum(low, 0.0) + _REACH)

    def narrow(step: Array, state: tuple[PerCone, ...]) -> tuple[PerCone, ...]:
        rho, low, high = state
        small = jnp.exp(-abs(rho))
        up, down = jnp.where(rho > 0, 1.0, small * small), jnp.where(rho > 0, small * small, 1.0)
        a, b = (rho - 1) * v.x + v.y, v.x - rho * v.y
        # The third equation, times (ρ² − ρ + 1)·e^−|ρ|, and its slope.
        value = a * up - b * down - v.z * (rho * rho - rho + 1) * small
        slope = (a + v.x) * up + (b + v.y) * down - v.z * (2 * rho - 1) * small
        slope -= jnp.where(rho > 0, value, -value)
        low, high = jnp.where(value < 0, rho, low), jnp.where(value > 0, rho, high)
        newton = jnp.clip(rho - value / slope, low, high)
        return jnp.where((step >= _BISECTIONS) & (slope > 0), newton, (low + high) / 2), low, high

    start = tie(((low + high) / 2, low, high), v)
    return lax.fori_loop(0, _BISECTIONS + _NEWTON_STEPS, narrow, start)[0]
