"""The trapping ball of a drift whose quadratic term conserves ``a . W a``.

About any centre ``c``, the energy of ``u = a - c`` changes at the rate ``u . W f(c) + u . W J(c) u``. If the
symmetric part of the Jacobian is at most ``-rate`` there, the energy falls wherever ``|u| > |f(c)| / rate``.

Both that eigenvalue and ``|f(c)|`` are convex in a model's signals, so a ball that holds at the corners of their range
holds however they move within it. The linear and constant operators then have a first axis, with one entry a corner.

Cubic terms are bounded about the origin alone, and only if they never add energy. No other library has a ball.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.structure.damping import cubic_damping
from torch_spopinf.structure.drift import jacobian, symmetric
from torch_spopinf.structure.library import Products
from torch_spopinf.structure.monomials import Operators, cubic_form
from torch_spopinf.structure.terms import Terms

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


def certificate_over(terms: Terms, coefficients: Tensor, weight: Tensor, input_range: Tensor) -> Certificate | None:
    """Return a ball that traps a drift in every season, and for all inputs within a range ``(2, m)``."""
    if (damping := library_damping(terms, coefficients, weight)) is None:
        return None
    signals, push = terms.signals, 0.0
    operators = terms.frozen(coefficients, signals.corners(input_range) if signals else None)
    if signals.inputs and not signals.bilinear:
        # Inputs that only force have no corners of their own. Each adds at most its own push to that at their middle.
        pushes = terms.unpack_driven(coefficients).input_operator * (input_range[1] - input_range[0]) / 2
        push = float((pushes * (weight @ pushes)).sum(0).sqrt().sum())
    if coefficients[:, terms.further].any():
        return _about_origin(change_variables(operators, torch.linalg.cholesky(weight).T), damping, push)
    ball = find_certificate(operators, weight)
    return ball and ball._replace(radius=ball.radius + push / ball.rate)


def library_damping(terms: Terms, coefficients: Tensor, weight: Tensor) -> float | None:
    """Return a ``mu`` for which the library takes out at least ``mu |a|^4``; None if it may add energy."""
    if not (further := coefficients[:, terms.further]).any():
        return 0.0
    if not isinstance(terms.library, Products):
        return None
    return cubic_damping(terms.library, further, torch.linalg.cholesky(weight).T)


def _about_origin(operators: Operators, damping: float, push: float) -> Certificate | None:
    """At a distance ``R``, that distance grows at most at the rate ``-damping R^3 + leak R^2 + growth R + forcing``.

    Beyond its last root and ``leak / damping`` this polynomial is concave, so it stays below its tangent.
    """
    quadratic, linear, constant = operators
    if not all(part.isfinite().all() for part in operators):
        return None
    leak, origin = float(cubic_form(quadratic).norm()), quadratic.new_zeros(len(quadratic))
    if not damping:
        ball = _verify(operators, origin) if leak <= CONSERVING * quadratic.norm() else None
        return ball and ball._replace(radius=ball.radius + push / ball.rate)
    growth, forcing = float(torch.linalg.eigvalsh(symmetric(linear)).max()), float(constant.norm(dim=-1).max()) + push
    radius = max(float(np.roots([-damping, leak, growth, forcing]).real.max()), leak / damping)
    radius = radius if radius or growth else 1.0  # a cubic alone has every ball, and no rate at its centre
    return Certificate(origin, 3 * damping * radius**2 - 2 * leak * radius - growth, radius)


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
    return Operators(quadratic, matrix @ linear @ inverse, constant @ matrix.T)


def jacobian_slopes(quadratic: Tensor) -> Tensor:
    """Return the derivative of the Jacobian's symmetric part along each state, ``(r, r, r)``, that state first."""
    return symmetric((quadratic + quadratic.mT).permute(2, 0, 1))


def _balls(operators: Operators, reach: float) -> list[Certificate]:
    return [ball for center in central_path(operators, reach) if (ball := _verify(operators, center)) is not None]


def _verify(operators: Operators, center: Tensor) -> Certificate | None:
    """Check a centre on the operators themselves, with a margin for the rounding in their Jacobian."""
    rate = -float(torch.linalg.eigvalsh(symmetric(jacobian(operators, center)))[..., -1].max())
    if not rate > 1e-13 * (operators.linear.norm() + operators.quadratic.norm() * center.norm()):
        return None
    drifts = (operators.quadratic @ center + operators.linear) @ center + operators.constant
    return Certificate(center, rate, float(drifts.norm(dim=-1).max()) / rate)


def central_path(operators: Operators, reach: float) -> list[Tensor]:
    """Return ever better minimisers of the largest eigenvalue of ``sym J(c)``, which is convex in ``c``.

    They minimise ``t / barrier - log det(t I - sym J(c)) + |c|^2 / (2 reach^2)`` over ``t`` and ``c`` for a falling
    barrier. The function is self-concordant, so damped Newton steps stay feasible without a line search.
    """
    dim, slopes = len(operators.quadratic), jacobian_slopes(operators.quadratic)
    base, origin = symmetric(operators.linear).reshape(-1, dim, dim), operators.constant.new_zeros(dim)
    rate = float(base.norm(dim=(1, 2)).max()) or float((operators.constant.norm() * slopes.norm()).sqrt())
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
            if failed.any():  # rounding has closed the gap
                return centers
            whitening = torch.linalg.solve_triangular(factor, eye, upper=False)
            whitened = whitening @ directions[:, None] @ whitening.mT
            gradient = stiffness * point - whitened.diagonal(dim1=2, dim2=3).sum((1, 2))
            gradient[0] += 1 / barrier
            hessian = whitened.flatten(1) @ whitened.flatten(1).T + stiffness.diag()
            step = -torch.linalg.solve_ex(hessian + 1e-14 * hessian.diagonal().diag(), gradient).result
            decrement = float(-gradient @ step) ** 0.5 if -gradient @ step > 0 else 0.0
            if decrement < 0.05:
                break
            point = point + step / (1 + decrement)
        centers.append(point[1:] * length)
    return centers
