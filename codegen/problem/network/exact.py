"""Exact MPC of a network: the agents' whole job in one place, in float64."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from plcmpc.codegen.arrays import Array
from plcmpc.codegen.problem.network.constraints import Role
from plcmpc.codegen.problem.network.problem import NetworkProblem
from plcmpc.codegen.problem.network.qp import SoftQp
from plcmpc.codegen.problem.network.target import Limits, TargetProblem
from plcmpc.codegen.problem.problem import WITHIN_REACH
from plcmpc.codegen.sparse import diagonal

_BROKEN = 1e-6
"""In spans: a constraint that is out by less than this holds."""


@dataclass(frozen=True, eq=False)
class Optimum:
    move: Array
    """The first inputs, as deviations."""
    cost: float
    """Of x[1] to x[N] and u[0] to u[N-1], with the penalties."""
    feasible: bool
    """It keeps every limit for which the spec names no penalty."""
    soft_limit: bool
    target: Array


class ExactPlan:
    """The variables are the free entries of z - zs over their ranges, and each row is divided by its span."""

    def __init__(self, problem: NetworkProblem) -> None:
        self._problem, free, inputs, constraints = problem, problem.free, problem.spec.inputs, problem.constraints
        self.limits = inputs.min - inputs.nominal, inputs.max - inputs.nominal
        self._rows = {role: problem.rows_of(role) for role in (Role.MODEL, Role.INPUT, Role.TERMINAL)}
        self._spans = problem.for_rows([problem.span(each) for each in constraints])
        self._soft = problem.for_rows([each.soft for each in constraints])
        self._required = problem.for_rows([bool(np.isnan(each.penalty)) for each in constraints])
        self._scale = scale = diagonal(np.repeat(problem.scale, problem.spec.horizon))
        H, G = scale @ problem.H[free][:, free] @ scale, diagonal(1 / self._spans) @ problem.G[:, free] @ scale
        self._unit = H.diagonal().mean()
        penalties = problem.for_rows(list(problem.penalties.values())) * self._spans / self._unit
        self._qp = SoftQp(H / self._unit, G, penalties, np.equal(*problem.bounds) & ~self._rows[Role.INPUT])

    def solve(
        self,
        state: Array,
        last: Array | float = 0.0,
        target: Array | float = 0.0,
        gradient: Array | float = 0.0,
        w: Array | float = 0.0,
        limits: Limits | None = None,
    ) -> Optimum:
        """All are in plant units less nominal. By default the limits are the spec's."""
        problem, N, (low, high) = self._problem, self._problem.spec.horizon, limits or self.limits
        reach, target, away = (
            WITHIN_REACH * problem.spec.inputs.max_change,
            target + 0 * problem.scale,
            np.zeros(problem.size),
        )
        away[problem.known] = np.concatenate([state, np.clip(last, low - reach, high + reach)]) - target
        shift = problem.G @ away + np.where(self._rows[Role.TERMINAL], 0.0, problem.G @ np.repeat(target, N + 1))
        shift[self._rows[Role.MODEL]] -= np.repeat(w + 0 * state, N)
        linear = np.repeat(np.concatenate([0 * state, gradient + 0 * problem.ranges.inputs]), N)
        bounds = np.array(problem.bounds)
        bounds[:, self._rows[Role.INPUT]] = np.repeat([low, high], N, axis=1)
        found = self._qp.solve(
            self._scale @ ((problem.H @ away)[problem.free] + linear) / self._unit, *(bounds - shift) / self._spans
        )
        move, broken = (target + (self._scale @ found.x)[::N])[len(state) :], found.beyond > _BROKEN
        return Optimum(
            move, found.cost * self._unit, not broken[self._required].any(), bool(broken[self._soft].any()), target
        )


class ExactNetwork:
    """Filters, target and plan, sample after sample. In plant units less nominal, with a row for each instance.

    With `as_agents` the target is the agents' own iterate, so that only their plan is judged.
    """

    def __init__(self, target: TargetProblem, as_agents: bool = False) -> None:
        self._target, self._problem, self._plan = target, target.problem, ExactPlan(target.problem)
        self._as_agents = as_agents
        self.restart()

    def restart(self) -> None:
        self._estimates: list[Array] = []
        self._copies: Array | None = None
        self._measured = np.zeros(0)

    def step(self, measurement: Array, last: Array, setpoint: Array, limits: Limits | None = None) -> list[Optimum]:
        (x, w), target, limits = self.estimate(measurement, last), self._target, limits or self._plan.limits
        if self._as_agents:
            targets, gradients, copies, _ = next(
                islice(target.iterates(setpoint, w, limits, self._copies), target.iterations - 1, None)
            )
            self._copies = copies if target.is_carried(target.iterations) else None
        else:
            targets, gradients = target.solve(setpoint, w, limits)
        return [self._plan.solve(*given, limits) for given in zip(x, last, targets, gradients, w, strict=True)]

    def estimate(self, measurement: Array, last: Array) -> tuple[Array, Array]:
        """x and w, by each agent's own filter. It takes its neighbours' signals as measured disturbances."""
        problem, first = self._problem, not self._estimates
        if not problem.spec.estimator.offset_free:
            return measurement, 0 * measurement
        acted = np.hstack([measurement if first else self._measured, last]) / problem.scale
        self._measured, x, w = measurement, [], []
        for i, (part, plant) in enumerate(zip(problem.network.subsystems, problem.plants, strict=True)):
            model, own, n = plant.model, plant.filter, len(part.spec.states)
            y = measurement[:, part.signals[:n]] / plant.ranges.states
            drive = acted[:, part.signals[n:] + part.sources]
            if first:
                self._estimates.append(np.hstack([y, drive]) @ own.first.T)
            else:
                assert own.gain is not None
                e = self._estimates[i]
                e[:, :n] = np.hstack([e, drive]) @ np.hstack([model.A, own.on_state, model.B[0], model.E[0]]).T
                e += (y - e @ own.sensor.T) @ own.gain.T
            x.append(self._estimates[i][:, :n])
            w.append(self._estimates[i][:, n:] @ own.on_state.T)
        return np.hstack(x) * problem.ranges.states, np.hstack(w) * problem.ranges.states
