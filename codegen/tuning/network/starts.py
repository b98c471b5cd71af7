"""Starts to try the agents on, each with exact MPC's answer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plcmpc.codegen.arrays import Array
from plcmpc.codegen.problem.network.exact import ExactNetwork
from plcmpc.codegen.problem.network.target import TargetProblem
from plcmpc.codegen.problem.starts import box, draw

_SHRINK, _SHRINKS = 0.8, 12
_EDGE = 1.1
_REDRAWN = 0.3
"""The share of a hard start's values that is drawn anew in a start near it."""


@dataclass(frozen=True, eq=False)
class Starts:
    """In plant units less nominal, with a row for each start."""

    points: Array
    """The states, the last inputs and the setpoints."""
    moves: Array
    infeasible: NDArray[np.bool_]
    """No plan from it kept the limits. If it was drawn, it has since been moved towards nominal."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | NDArray[np.int64]) -> "Starts":
        return Starts(self.points[rows], self.moves[rows], self.infeasible[rows])

    def __add__(self, other: "Starts") -> "Starts":
        return Starts(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


class Sampler:
    """Draws within the ranges and limits. Last inputs and setpoints are drawn only where the spec has use for them."""

    def __init__(self, target: TargetProblem) -> None:
        problem, spec = target.problem, target.problem.spec
        self._network, self._exact, self._random = (
            problem.network,
            ExactNetwork(target, as_agents=problem.tracks),
            np.random.default_rng(0),
        )
        states, inputs = box(spec.states, problem.ranges.states), box(spec.inputs, problem.ranges.inputs)
        self._low, self._high = np.hstack([states, inputs, states]) * np.append(problem.scale, problem.ranges.states)
        n, m = len(spec.states), len(spec.inputs)
        changes = np.isfinite(spec.inputs.max_change).any() or any(
            plant.spec.inputs.change_weight.any() for plant in problem.plants
        )
        self._drawn = np.repeat([True, changes or spec.estimator.offset_free, problem.tracks], [n, m, n])
        self.scenario = np.concatenate([spec.simulation.start - spec.states.nominal, np.zeros(m + n)])[None]
        self._rest_is_feasible = not self.solved(0 * self.scenario).infeasible[0]

    def split(self, points: Array) -> list[Array]:
        """Into states, last inputs and setpoints."""
        return np.split(points, np.cumsum(self._network.B.shape), axis=1)

    def first(self, count: int) -> Starts:
        """The scenario's start; then six in which the subsystems lean one way, as chance seldom has it; then random."""
        n = self._network.A.shape[0]
        ends, number = (self._low[:n], self._high[:n]), np.arange(n)
        leaning = [
            np.where(side, *ends[::way]) for side in (number >= 0, number < n / 2, number % 2) for way in (1, -1)
        ]
        padded = np.pad(leaning, [(0, 0), (0, len(self._low) - n)])
        return self._feasible(np.vstack([self.scenario, padded, self._draw(count - 7)]))

    def near(self, hard: Starts, count: int) -> Starts:
        """Half are variations of the hard starts, and half are new."""
        points = self._draw(count)
        parents = hard.points[self._random.integers(len(hard), size=count // 2)]
        kept = np.zeros(parents.shape, dtype=bool)
        kept[:, self._drawn] = self._random.random((len(parents), self._drawn.sum())) > _REDRAWN
        points[: len(parents)][kept] = parents.clip(self._low, self._high)[kept]
        return self._feasible(points)

    def closed_loop(self, points: Array, samples: int) -> list[Starts]:
        """These starts and their next samples, under exact MPC."""
        loop = [self.solved(points)]
        while len(loop) < samples:
            (x, _, setpoint), u = self.split(loop[-1].points), loop[-1].moves
            after = (self._network.A @ x.T + self._network.B @ u.T).T
            loop.append(self.solved(np.hstack([after, u, setpoint]), afresh=False))
        return loop

    def solved(self, points: Array, afresh: bool = True) -> Starts:
        if afresh:
            self._exact.restart()
        found = self._exact.step(*self.split(points))  # type: ignore[arg-type]
        return Starts(points, np.array([each.move for each in found]), np.array([not each.feasible for each in found]))

    def _draw(self, count: int) -> Array:
        points = np.zeros((count, len(self._low)))
        points[:, self._drawn] = draw(self._random, self._low[self._drawn], self._high[self._drawn], count)
        return points

    def _feasible(self, points: Array) -> Starts:
        """Moves each start towards nominal until a plan from it keeps the limits."""
        starts = self.solved(points)
        rows = np.flatnonzero(self._is_near_the_edge(starts) & self._rest_is_feasible)
        for tries in range(1, _SHRINKS + 1):
            if len(rows):
                points[rows] *= _SHRINK ** (1 + tries // 4)
                again = self.solved(points[rows])
                starts.moves[rows], rows = again.moves, rows[self._is_near_the_edge(again)]
        return starts

    def _is_near_the_edge(self, starts: Starts) -> NDArray[np.bool_]:
        """Drawn setpoints and last inputs often leave a single plan, whose multipliers are nearly the penalties."""
        states_only = self._drawn.sum() == self._network.A.shape[0]
        return starts.infeasible if states_only else starts.infeasible | self.solved(_EDGE * starts.points).infeasible
