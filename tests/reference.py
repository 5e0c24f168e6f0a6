"""Problems with planted answers, and checks in NumPy that share no code with the solver."""

import numpy as np
from numpy.testing import assert_allclose


def close(actual, expected, tol=1e-9):
    assert_allclose(actual, np.broadcast_to(expected, np.shape(actual)), tol, tol, equal_nan=False)


def definite(rng, batch, n, skew=0.0):
    A, B = rng.standard_normal((2, *batch, n, n))
    return A @ A.mT / n + 0.1 * np.eye(n) + skew * (B - B.mT) / np.sqrt(n)


def complementary(rng, shape):
    """x and s, with one of each pair between 0.5 and 1.5 and the other zero."""
    size, positive = rng.uniform(0.5, 1.5, shape), rng.random(shape) < 0.5
    return size * positive, size * ~positive


def planted_lcp(rng, batch, n, skew=1.0):
    M, (x, s) = definite(rng, batch, n, skew), complementary(rng, (*batch, n))
    return (M, s - np.matvec(M, x)), x, s


def planted_hlcp(rng, batch, n):
    """A monotone pair in which both matrices are dense."""
    (M, q), x, s = planted_lcp(rng, batch, n)
    T = np.linalg.qr(rng.standard_normal((*batch, n, n)))[0]
    return (T @ M, -T, -np.matvec(T, q)), x, s


def planted_box(rng, shape):
    """Bounds of every kind, with an x and an s that are complementary to them."""
    x, size = rng.standard_normal(shape), rng.uniform(0.5, 1.5, shape)
    kind = rng.integers(9, size=shape)
    below = np.array([np.inf, 0, 1, np.inf, np.inf, 0, 1, 1, 0])[kind]
    above = np.array([np.inf, np.inf, np.inf, 0, 1, 1, 0, 1, 0])[kind]
    sign = np.array([0, 1, 0, -1, 0, 1, -1, 0, -1])[kind]
    return x - below * size, x + above * size, x, sign * rng.uniform(0.5, 1.5, shape)


def planted_qp(rng, batch, n, m, p, rank=None, bounds=True):
    """The arguments of `solve_qp`, and a solution with its multipliers."""
    root = rng.standard_normal((*batch, n, rank or 0))
    P = definite(rng, batch, n) if rank is None else root @ root.mT
    G, A = rng.standard_normal((*batch, m, n)), rng.standard_normal((*batch, p, n))
    lb, ub, x, s = planted_box(rng, (*batch, n))
    z, slack = complementary(rng, (*batch, m))
    y, z_box = rng.standard_normal((*batch, p)), -s * bounds
    q = -np.matvec(P, x) - np.vecmat(z, G) - np.vecmat(y, A) - z_box
    given = {"P": P, "q": q, "G": G, "h": np.matvec(G, x) + slack, "A": A, "b": np.matvec(A, x)}
    return given | ({"lb": lb, "ub": ub} if bounds else {}), {"x": x, "y": y, "z": z}


def nearly_parallel_rows(rng, conditions, rows, n):
    """A matrix of norm 1 for each of these condition numbers."""
    U, V = (np.linalg.qr(rng.standard_normal((len(conditions), k, rows)))[0] for k in (rows, n))
    return U * np.geomspace(1, 1 / conditions, rows).T[:, None] @ V.mT


def csizmadia(n):
    return np.eye(n) - np.tri(n, k=-1)


def lcp_error(M, q, x, lb=0.0, ub=np.inf):
    x = np.asarray(x, float)
    size = (np.matvec(abs(M), abs(x)) + abs(q)).max(-1)
    return abs(x - np.clip(x - np.matvec(M, x) - q, lb, ub)).max(-1) / np.maximum(size, 1e-300)


def kkt_error(sol, P, q, G, h, A, b, lb=-np.inf, ub=np.inf):
    x, y, z, z_box = (np.asarray(v, float) for v in (sol.x, sol.y, sol.z, sol.z_box))
    parts = [
        np.matvec(P, x) + q + np.vecmat(z, G) + np.vecmat(y, A) + z_box,
        np.minimum(z, h - np.matvec(G, x)),
        np.matvec(A, x) - b,
        x - np.clip(x + z_box, lb, ub),
    ]
    size = 1 + abs(np.concatenate([x, y, z], axis=-1)).max(-1)
    return abs(np.concatenate(parts, axis=-1)).max(-1) / size


def assert_farkas(y, Q, R, b):
    """yᵀQ ≤ 0, yᵀR ≤ 0 and yᵀb > 0, so that no x, s ≥ 0 meet the equations."""
    y = np.asarray(y, float)
    for matrix in Q, R:
        assert (y @ matrix <= 1e-9 * abs(y) @ abs(matrix)).all()
    assert y @ b > 0


def assert_infeasible(certificate, G, h, A, b, lb, ub, **_):
    z_box, z, y = np.split(np.asarray(certificate), np.cumsum([len(lb), len(h)]))
    assert (z >= 0).all()
    assert (abs(z_box + z @ G + y @ A) <= 1e-9 * (abs(z) @ abs(G) + abs(y) @ abs(A))).all()
    bound = np.where(z_box > 0, ub, np.where(z_box < 0, lb, 0))
    assert z @ np.where(z > 0, h, 0) + y @ b + z_box @ bound < 0


def assert_unbounded(certificate, P, q, G, A, lb, ub, **_):
    d = np.asarray(certificate)[: len(q)]
    assert q @ d < 0
    assert max(abs(P @ d).max(), (G @ d).max(initial=0), abs(A @ d).max(initial=0)) < 1e-9
    assert (d[np.isfinite(lb)] >= 0).all()
    assert (d[np.isfinite(ub)] <= 0).all()


def planted_contact(rng, batch, contacts, dimension=3, relaxed=False):
    """W, q and mu, with impulses and velocities. Contacts stick, slide and separate in turn."""
    shape, mu = (*batch, contacts, 1), rng.uniform(0.2, 0.6, (*batch, contacts))
    way = rng.standard_normal((*batch, contacts, dimension - 1))
    way /= np.linalg.norm(way, axis=-1, keepdims=True)
    (push, speed), mode = rng.uniform(0.5, 1.5, (2, *shape)), np.arange(contacts)[:, None] % 3
    slope, slides, apart = mu[..., None], mode == 1, mode == 2
    r = np.concatenate([push, slope * push * way * np.where(slides, 1, 0.5)], -1) * ~apart
    u = speed * np.concatenate([apart + relaxed * slides * slope, -way * (mode > 0)], -1)
    r, u = r.reshape(*batch, -1), u.reshape(*batch, -1)
    # With this much on the diagonal, the solution is unique.
    W = definite(rng, batch, contacts * dimension, 0.01) + 2 * np.eye(contacts * dimension)
    return (W, u - np.matvec(W, r), mu), r, u


def friction_error(W, q, mu, r, relaxed=False):
    """|r − proj(r − û)| over |q|, with De Saxcé's û and the projection onto the cone."""
    r = np.asarray(r, float)
    r, u = (v.reshape(*np.shape(mu), -1) for v in (r, np.matvec(W, r) + q))
    v = r - u
    slip = np.linalg.norm(v[..., 1:], axis=-1)
    normal = v[..., 0] - (not relaxed) * mu * np.linalg.norm(u[..., 1:], axis=-1)
    height = np.maximum(normal + mu * slip, 0) / (1 + mu**2)
    inside = (slip <= mu * normal) & (normal >= 0)
    share = np.where(inside, 1, mu * height / np.maximum(slip, 1e-300))[..., None]
    v = np.concatenate([np.where(inside, normal, height)[..., None], share * v[..., 1:]], -1)
    return abs(r - v).max((-2, -1)) / abs(q).max(-1)


def box_on_corners(half=(0.5, 0.3, 0.2)):
    """H with u = Hv for the velocity and spin v of a unit box, and its inverse masses."""
    corners = [np.multiply(half, (a, b, -1)) for a in (-1, 1) for b in (-1, 1)]
    H = np.array([np.r_[e, np.cross(p, e)] for p in corners for e in np.eye(3)[[2, 0, 1]]])
    return H, np.r_[1, 1, 1, 3 / (np.sum(np.square(half)) - np.square(half))]


def slope_along(function, given, directions, step=1e-6):
    """The central difference of a function of several arrays."""
    ahead, behind = (
        [a + t * d for a, d in zip(given, directions, strict=True)] for t in (step, -step)
    )
    return (np.asarray(function(*ahead)) - np.asarray(function(*behind))) / (2 * step)


def planted_cones(rng, batch, cones):
    """Complementary z and s. In each cone both lie on the boundary, or one is zero."""
    pairs = [complementary(rng, (batch, cones.nonnegative))]
    for size in [*cones.second_order, *[None] * cones.exponential]:
        state, (a, b) = rng.integers(4, size=(batch, 1)), rng.uniform(0.5, 1.5, (2, batch, 1))
        if size is None:
            rho = rng.uniform(-3, 3, batch)
            z, s = (
                np.c_[-np.ones(batch), rho - 1, np.exp(-rho)],
                np.c_[rho, np.ones(batch), np.exp(rho)],
            )
        else:
            u = rng.standard_normal((batch, size - 1))
            u /= np.linalg.norm(u, axis=1, keepdims=True)
            z, s, state = (
                np.c_[-u, np.ones(batch)],
                np.c_[u, np.ones(batch)],
                state % (2 * min(size, 2)),
            )
            z, s = np.roll(z, 1, 1), np.roll(s, 1, 1)
        inward = np.eye(3)[2] if size is None else np.eye(size)[0]
        z, s = a * (z + (state == 0) * inward), b * (s + (state == 1) * inward)
        pairs.append((z * (state != 1), s * (state != 0)))
    return (np.concatenate(each, 1) for each in zip(*pairs, strict=True))


def planted_conic(rng, batch, n, cones, p=1):
    """The arguments of `solve_conic`, and a solution with its multipliers."""
    given, known = planted_qp(rng, (batch,), n, cones.rows, p)
    z, s = planted_cones(rng, batch, cones)
    given["q"] += np.vecmat(known["z"] - z, given["G"])
    return given | {"h": np.matvec(given["G"], known["x"]) + s}, known | {"z": z}


def by_cone(v, cones):
    """The nonnegative rows, a list of the second-order cones, and the exponential ones."""
    plain, *second, rest = np.split(v, np.cumsum([cones.nonnegative, *cones.second_order]), -1)
    return plain, second, np.moveaxis(rest.reshape(*rest.shape[:-1], -1, 3), -1, 0)


def in_cones(v, cones, margin, dual=False):
    """Whether v lies in the cones, or in their duals, once it is moved inward by the margin."""
    plain, second, (x, y, z) = by_cone(np.asarray(v, float), cones)
    x, y = (x - y, -x) if dual else (x, y)
    x, y, z = x - margin, y + margin, z + margin
    with np.errstate(invalid="ignore"):
        inside = (plain >= -margin).all(-1) & ((y > 0) & (x <= y * np.log(z / y))).all(-1)
    for each in second:
        inside &= np.linalg.norm(each[..., 1:], axis=-1) <= each[..., 0] + margin
    return inside
