"""The trapping ball of a drift whose quadratic term conserves ``a . W a``.

About any centre ``c``, the energy of ``u = a - c`` changes at the rate ``u . W f(c) + u . W J(c) u``. If the
symmetric part of the Jacobian is at most ``-rate`` there, the energy falls wherever ``|u| > |f(c)| / rate``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.structure.drift import drift_function, jacobian, symmetric
from torch_spopinf.structure.monomials import Operators, cubic_form

CONSERVING = 1e-12  # the relative size up to which the cubic energy rate is rounding
# How far out a centre is sought, in units of the distance at which the quadratic and linear terms balance.
REACHES = (1.0, 1e2, 1e4, 1e6)


class Certificate(NamedTuple):
    """Every noise-free path approaches the ball ``|a - center| <= radius`` at least at `rate`, and stays inside.

    The norm is that of the energy, ``|u|^2 = u . W u``.
    """

    center: Tensor
    rate: float
    radius: float


def find_certificate(operators: Operators, weight: Tensor) -> Certificate | None:
    """Return a verified trapping ball in the energy with matrix `weight`, or None if there is none."""
    root = torch.linalg.cholesky(weight).T
    spherical = change_variables(operators, root)
    if not all(part.isfinite().all() for part in spherical):
        return None
    if cubic_form(spherical.quadratic).abs().max() > CONSERVING * spherical.quadratic.norm():
        return None
    if not _balls(spherical, REACHES[-1]):
        return None
    # The fastest rate may be reached only far away, by a uselessly large ball, so look nearby first.
    balls = next(found for reach in REACHES if (found := _balls(spherical, reach)))
    fastest = max(ball.rate for ball in balls)
    best = min((ball for ball in balls if ball.rate >= 0.99 * fastest), key=lambda ball: ball.radius)
    return best._replace(center=torch.linalg.solve_triangular(root, best.center[:, None], upper=True)[:, 0])


def change_variables(operators: Operators, matrix: Tensor) -> Operators:
    """Return the drift of ``matrix @ a``, with a full quadratic tensor."""
    quadratic, linear, constant = operators
    inverse = matrix.inverse()
    quadratic = inverse.T @ torch.tensordot(matrix, quadratic, dims=1) @ inverse
    return Operators(quadratic, matrix @ linear @ inverse, matrix @ constant)


def jacobian_slopes(quadratic: Tensor) -> Tensor:
    """Return the derivative of the Jacobian's symmetric part along each state, ``(r, r, r)``, that state first."""
    return symmetric((quadratic + quadratic.mT).permute(2, 0, 1))


def _balls(operators: Operators, reach: float) -> list[Certificate]:
    return [ball for center in central_path(operators, reach) if (ball := _verify(operators, center)) is not None]


def _verify(operators: Operators, center: Tensor) -> Certificate | None:
    """Check a centre on the operators themselves, with a margin for the rounding in their Jacobian."""
    rate = -float(torch.linalg.eigvalsh(symmetric(jacobian(operators, center)))[-1])
    if not rate > 1e-13 * (operators.linear.norm() + operators.quadratic.norm() * center.norm()):
        return None
    return Certificate(center, rate, float(drift_function(operators)(center).norm()) / rate)


def central_path(operators: Operators, reach: float) -> list[Tensor]:
    """Return ever better minimisers of the largest eigenvalue of ``sym J(c)``, which is convex in ``c``.

    They minimise ``t / barrier - log det(t I - sym J(c)) + |c|^2 / (2 reach^2)`` over ``t`` and ``c`` for a falling
    barrier. The function is self-concordant, so damped Newton steps stay feasible without a line search.
    """
    base, slopes = symmetric(operators.linear), jacobian_slopes(operators.quadratic)
    dim, origin = len(base), torch.zeros_like(operators.constant)
    rate = float(base.norm()) or float((operators.constant.norm() * slopes.norm()).sqrt())
    if not rate or not slopes.any():
        return [origin]
    length = rate / float(slopes.norm())
    eye = torch.eye(dim, dtype=base.dtype, device=base.device)
    base, directions = base / rate, torch.cat([eye[None], -slopes * (length / rate)])
    stiffness = torch.cat([origin[:1], torch.full_like(origin, reach**-2)])
    point, centers = torch.cat([origin[:1] + 2, origin]), [origin]
    for barrier in (10.0**-power for power in range(13)):
        for _ in range(100):
            factor, failed = torch.linalg.cholesky_ex(torch.tensordot(point, directions, dims=1) - base)
            if failed:  # rounding has closed the gap
                return centers
            whitening = torch.linalg.solve_triangular(factor, eye, upper=False)
            whitened = whitening @ directions @ whitening.T
            gradient = stiffness * point - whitened.diagonal(dim1=1, dim2=2).sum(1)
            gradient[0] += 1 / barrier
            hessian = whitened.flatten(1) @ whitened.flatten(1).T + stiffness.diag()
            step = -torch.linalg.solve_ex(hessian + 1e-14 * hessian.diagonal().diag(), gradient).result
            decrement = float(-gradient @ step) ** 0.5 if -gradient @ step > 0 else 0.0
            if decrement < 0.05:
                break
            point = point + step / (1 + decrement)
        centers.append(point[1:] * length)
    return centers
