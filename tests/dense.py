"""The discretisations as dense NumPy matrices. Shares no code with the package."""

from functools import reduce
from itertools import permutations

import numpy as np
from numpy.linalg import inv


class Grid:
    """Matrices for each axis, width first."""

    def __init__(self, shape, spacing=None, periodic=None):
        spacing = spacing or (1.0,) * len(shape)
        self.eye = np.eye(int(np.prod(shape)))
        self.delta, self.mean = [], []
        for axis in reversed(range(len(shape))):
            eye = np.eye(shape[axis])
            ring = periodic and periodic[axis]
            before, after = (eye, np.roll(eye, -1, 0)) if ring else (eye[:-1], eye[1:])
            for store, matrix in (
                (self.delta, (after - before) / spacing[axis]),
                (self.mean, (after + before) / 2),
            ):
                factors = [matrix if a == axis else np.eye(n) for a, n in enumerate(shape)]
                store.append(reduce(np.kron, factors))
        self.central = [m.T @ d for m, d in zip(self.mean, self.delta, strict=True)]

    def diffusion(self, axis, g):
        return -self.delta[axis].T @ np.diag(self.mean[axis] @ g) @ self.delta[axis]


def columns(image):
    return np.asarray(image).reshape(len(image), -1).T


def beltrami(u, observed, guide, beta, lam, dt, scheme, stencil, spacing=None, periodic=None):
    """One step of one image. The parameters are numbers or flat arrays."""
    shape, grid = u.shape, Grid(u.shape[1:], spacing, periodic)
    u, f, z, eye, n = columns(u), columns(observed), columns(guide), grid.eye, len(shape) - 1
    t = np.einsum("qpa,rpa->pqr", *[np.array([c @ z for c in grid.central])] * 2)
    if stencil == "one_sided":
        for q in range(n):
            t[:, q, q] = grid.mean[q].T @ ((grid.delta[q] @ z) ** 2).sum(1)
    g = np.eye(n) + np.reshape(beta, (-1, 1, 1)) ** 2 * t
    root = np.sqrt(np.linalg.det(g))
    d = root[:, None, None] * inv(g)
    axes = [grid.diffusion(q, d[:, q, q]) / root[:, None] for q in range(n)]
    pairs = permutations(range(n), 2)
    a0 = -sum((grid.central[q].T * d[:, q, r] @ grid.central[r] for q, r in pairs), 0 * eye)
    a0, q, dt = a0 / root[:, None], np.diag(2 * lam / root), eye * dt
    s, velocity = inv(eye + dt @ q), (sum(axes) + a0) @ u + q @ (f - u)
    r = s @ (reduce(np.matmul, [eye + dt @ a / 2 for a in axes]) @ u + dt @ a0 @ u + dt @ q @ f)

    def solves(theta):
        return reduce(np.matmul, [inv(eye - theta * dt @ s @ a) for a in reversed(axes)])

    theta = 0.5
    if n == 3:
        a, b, c = (d[:, i, j] ** 2 / d[:, i, i] / d[:, j, j] for i, j in ((0, 1), (0, 2), (1, 2)))
        theta = np.minimum(0.5 + (a * b + b * c + c * a) / 3, 2 / 3)
    result = {
        "explicit": u + dt @ velocity,
        "implicit": u + inv(eye - dt @ s @ (sum(axes) + a0)) @ s @ dt @ velocity,
        "lod": solves(0.5) @ r,
        "aos": sum(inv(eye - n / 2 * dt @ s @ a) for a in axes) @ r / n,
        "douglas": u + solves(theta) @ s @ dt @ velocity,
    }[scheme]
    return result.T.reshape(shape)


def perona_malik(u, contrast, dt, steps, scheme, spacing=None, periodic=None):
    shape, grid = u.shape, Grid(u.shape[1:], spacing, periodic)
    u, eye, m = columns(u), grid.eye, len(shape) - 1
    previous = g_before = None
    for _ in range(steps):
        g = 1 / (1 + sum(((c @ u) ** 2).sum(1) for c in grid.central) / contrast**2)
        extrapolated = scheme == "crank_nicolson" and g_before is not None
        used = np.maximum(1.5 * g - 0.5 * g_before, 0) if extrapolated else g
        a = [dt * grid.diffusion(axis, used) for axis in range(m)]
        euler = [inv(eye - x) for x in a]
        halves = [inv(eye - x / 2) for x in a[:-1]]
        trapezoid = [inv(eye - x / 2) @ (eye + x / 2) for x in a]
        matrices = {
            "explicit": [eye + sum(a)],
            "lod": [reduce(np.matmul, euler[::-1])],
            "aos": [inv(eye - m * x) for x in a],
            "strang": [reduce(np.matmul, [*halves, euler[-1], *halves[::-1]])],
            "afi": [reduce(np.matmul, order) for order in permutations(euler)],
            "adi": [reduce(np.matmul, order) for order in permutations(trapezoid)],
            "crank_nicolson": trapezoid,
        }
        if scheme == "dufort_frankel" and previous is not None:
            centre = -np.diag(np.diag(sum(a)))
            new = inv(eye + centre) @ ((eye - centre) @ previous + 2 * (sum(a) + centre) @ u)
        else:
            new = np.mean(matrices.get(scheme, matrices["aos"]), 0) @ u
        previous, u, g_before = u, new, g
    return u.T.reshape(shape)


def monte(u0, eta, steps, model, scheme, q, eps=0.01, contrast=0.1, dt=0.4):
    """Kim and Kwon's equations for a grey image or volume, sample by sample."""
    shape, m = u0.shape, u0.ndim
    u0 = np.asarray(u0).ravel()
    u, eye, unit = u0, np.eye(len(u0)), np.eye(m, dtype=int)

    def at(p):
        return np.ravel_multi_index(p, shape, mode="clip")

    for _ in range(steps):
        s, centre = np.zeros((m, len(u), len(u))), np.zeros(len(u))
        for p in map(np.array, np.ndindex(shape)):
            for axis in range(m):
                sides, squares = [p - unit[axis], p + unit[axis]], []
                for side in sides:
                    along = [
                        (u[at(p + e)] + u[at(side + e)] - u[at(p - e)] - u[at(side - e)]) / 4
                        for e in np.delete(unit, axis, 0)
                    ]
                    squares.append((u[at(p)] - u[at(side)]) ** 2 + np.sum(np.square(along)))
                d = (np.array(squares) + eps**2) ** ((q if model == "ccad" else 1) / 2)
                others = {"pm": 1 / (1 + np.array(squares) / contrast**2), "tv": 1 / d}
                for side, weight in zip(
                    sides, others.get(model, 2 * d[::-1] / d.sum()), strict=True
                ):
                    s[axis, at(p), at(side)] -= weight
                    s[axis, at(p), at(p)] += weight
                    centre[at(p)] += weight
        r = eta * abs(u0 - u) * abs(s.sum(0) @ u)
        if scheme == "aos":
            u = np.mean([inv(eye + dt * (m * x + np.diag(r))) @ (u + dt * r * u0) for x in s], 0)
        else:
            u = u + (r * (u0 - u) - s.sum(0) @ u) / (centre + r)
    return u.reshape(shape)
