"""Modules in series pass the same charge, so each voltage curve is a shifted and stretched copy of a common one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellsift.core.arrays import Array, Mask

_KNOTS = 150
_ITERATIONS = 30
_SPEED_PRIOR = 0.15
_LEAST_OVERLAP = 0.5  # of the leg
_BLUR = 0.0015  # of the leg: where the curve is steep, this much shift makes more error than the sensor does


@dataclass(frozen=True, eq=False)
class Alignment:
    """Module i is at `start[i] + speed[i] × x` on the common curve, as x goes from 0 to 1 over the leg.

    A smaller module moves faster. The mean speed is 1 and the mean start is 0.
    """

    start: Array
    speed: Array
    offset_v: Array
    misfit_v: Array  # what the fit leaves beyond noise: the module's curve has another shape
    speed_doubt: Array  # how far the speed may be off, had that misfit pulled on it
    place: Array  # the common curve
    voltage_v: Array

    def detached(self) -> Mask:
        """The modules that share too little of the curve with the largest chain of overlapping ones."""
        order = np.argsort(self.start, kind="stable")
        ends = np.maximum.accumulate((self.start + self.speed)[order])
        chain = np.empty(len(order), dtype=np.intp)
        chain[order] = np.append(0, np.cumsum(ends[:-1] - self.start[order][1:] < _LEAST_OVERLAP))
        return np.asarray(chain != np.bincount(chain).argmax())

    def of(self, modules: Mask) -> "Alignment":
        """With only as much of the common curve as these modules cover."""
        place = np.linspace(self.start[modules].min(), (self.start + self.speed)[modules].max(), len(self.place))
        return replace(self, place=place, voltage_v=np.interp(place, self.place, self.voltage_v))


def align(x: Array, voltage_v: Array, offset_spread_v: float) -> Alignment:
    """`voltage_v` has a row for each module, and rises with `x`. `offset_spread_v` is what resistance may explain."""
    noise_v = max(float(np.median(np.abs(np.diff(voltage_v, 3, axis=1)))) / 3.0, 3e-5)
    state = np.column_stack((_neighbour_shifts(x, voltage_v), np.ones(len(voltage_v)), np.zeros(len(voltage_v))))
    priors = np.array([1e-2, 1 / _SPEED_PRIOR**2, 1 / offset_spread_v**2])
    scatter_v = np.full(len(voltage_v), 0.003)
    slopes = np.abs(np.gradient(voltage_v, x, axis=1))
    for iteration in range(_ITERATIONS):
        # At first the curve is kept coarse and its steep ends weigh little, so that the fit finds its way in.
        early = max(1 - iteration / 10, 0)
        variance = scatter_v[:, None] ** 2 + ((_BLUR + 0.01 * early) * slopes) ** 2
        fit = _Fit(x, voltage_v, state, 1 / variance, round(_KNOTS * (1 - 0.75 * early)))
        relative = fit.residual_v * np.sqrt(fit.weights) * scatter_v[:, None]
        scatter_v = np.maximum(np.sqrt((relative**2).mean(axis=1)), noise_v)
        scatter_v = np.maximum(scatter_v, np.median(scatter_v))
        step, blocks = fit.step(priors, state - (0, 1, 0))
        state += step / np.maximum(np.abs(step[:, :2]).max(axis=1, keepdims=True) / 0.04, 1)
        state[:, 1] = np.clip(state[:, 1], 0.3, 4)
        state[:, :2] = (state[:, :2] - (state[:, 0].mean(), 0)) / state[:, 1].mean()
        if not early and np.quantile(np.abs(step[:, :2] - step[:, :2].mean(axis=0)), 0.95) < 5e-5:
            break
    fit = _Fit(x, voltage_v, state, fit.weights, _KNOTS)
    windows = relative[:, : len(x) // 10 * 10].reshape(len(relative), -1, 10).mean(axis=2)
    misfit_v = np.sqrt(np.maximum((windows**2).mean(axis=1) - noise_v**2 / 10, 0))
    # Noise averages out over the points. A misfit is smooth, and does not.
    inflation = (noise_v**2 + len(x) * np.maximum(misfit_v, np.median(misfit_v)) ** 2) / scatter_v**2
    doubt = np.sqrt(np.linalg.inv(blocks / inflation[:, None, None] + np.diag(priors))[:, 1, 1])
    place = np.linspace(state[:, 0].min(), (state[:, 0] + state[:, 1]).max(), 400)
    return Alignment(
        state[:, 0], state[:, 1], state[:, 2], misfit_v, doubt, place, fit.spline(np.clip(place, *fit.ends))
    )


def _neighbour_shifts(x: Array, voltage_v: Array) -> Array:
    """Modules next to each other in mean voltage overlap most, so their shifts are sure, and can be added up."""
    order = np.argsort(voltage_v.mean(axis=1), kind="stable")
    lower, upper = voltage_v[order[:-1]], voltage_v[order[1:]]
    lags = np.arange(-len(x) // 10, len(x) // 2)
    costs = []
    for lag in lags.tolist():
        gap = lower[:, max(lag, 0) : len(x) + min(lag, 0)] - upper[:, max(-lag, 0) : len(x) - max(lag, 0)]
        offset = gap.mean(axis=1, keepdims=True)
        costs.append(np.abs(gap - offset).mean(axis=1) + 0.3 * np.abs(offset[:, 0]))
    shifts = np.empty(len(order))
    shifts[order] = np.concatenate(([0], np.cumsum(lags[np.argmin(costs, axis=0)]))) * (x[1] - x[0])
    return np.asarray(shifts - shifts.mean())


class _Fit:
    """The best common curve for given shifts, speeds and offsets, and the step towards better ones."""

    def __init__(self, x: Array, voltage_v: Array, state: Array, weights: Array, knots: int) -> None:
        from scipy.interpolate import BSpline

        self.x, self.weights = x, weights
        place = state[:, :1] + state[:, 1:2] * x
        self.ends = float(place.min()), float(place.max())
        grid = self.ends[0] + np.ptp(self.ends) * np.arange(-3, knots + 4) / knots
        grid[-4] += 1e-9
        self.basis: Any = BSpline.design_matrix(place.ravel(), grid, 3)
        weighted = self.basis.multiply(weights.reshape(-1, 1)).tocsr()
        bends = np.diff(np.eye(knots + 3), 2, axis=0)
        self.normal = (weighted.T @ self.basis).toarray()
        self.normal += 1e-6 * np.median(np.diag(self.normal)) * bends.T @ bends
        self.spline: Any = BSpline(
            grid, np.linalg.solve(self.normal, weighted.T @ (voltage_v - state[:, 2:]).ravel()), 3
        )
        self.residual_v = voltage_v - state[:, 2:] - self.spline(place)
        self.slope = self.spline(place, 1)

    def step(self, priors: Array, strayed: Array) -> tuple[Array, Array]:
        """One Gauss-Newton step for all modules and the curve together, and each module's own 3 × 3 block."""
        modules, points = self.slope.shape
        jacobian = np.stack((self.slope, self.slope * self.x, np.ones_like(self.slope)), axis=2)
        weighted = jacobian * self.weights[:, :, None]
        blocks = weighted.transpose(0, 2, 1) @ jacobian
        # The points of one curve err together, so the priors count for more than their number suggests.
        priors = priors * points / 10
        inverse = np.linalg.inv(blocks + np.diag(priors) + 1e-6 * blocks * np.eye(3))
        gradient = np.einsum("mpk,mp->mk", weighted, self.residual_v) - priors * strayed
        size = len(self.normal)
        entries = self.basis.tocoo()
        slot = entries.row // points * size + entries.col
        flat = weighted.reshape(-1, 3)
        cross = np.stack(
            [np.bincount(slot, entries.data * flat[entries.row, k], modules * size) for k in range(3)], axis=1
        )
        cross = cross.reshape(modules, size, 3)
        pulled = cross @ inverse
        reduced = self.normal - np.tensordot(pulled, cross, axes=([0, 2], [0, 2]))
        curve_step = np.linalg.solve(reduced, -np.einsum("msk,mk->s", pulled, gradient))
        return np.einsum("mjk,mk->mj", inverse, gradient - np.einsum("msk,s->mk", cross, curve_step)), blocks
