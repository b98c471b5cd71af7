"""Choosing the iterations and sweeps, by running the agents' own programs. Every figure here is sampled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plcmpc.codegen.arrays import Array
from plcmpc.codegen.block.agent import DistributedMpc
from plcmpc.codegen.block.status import Status
from plcmpc.codegen.network.messaging import DEADLINE
from plcmpc.codegen.network.status import AgentStatus
from plcmpc.codegen.problem.network.target import TargetProblem
from plcmpc.codegen.solvers.distributed.decomposition import VISIBLE, Decomposition
from plcmpc.codegen.solvers.method import Setting
from plcmpc.codegen.spec.network import sizes
from plcmpc.codegen.tuning.network.runner import NEVER, Answers, Runner
from plcmpc.codegen.tuning.network.starts import Sampler, Starts

_MARGIN = 2.0
"""The sampled error must be this many times below the tolerance, for the sake of starts that were not sampled."""
_RESERVE = 1.25
"""The count that just reaches it is raised by this factor, for the same reason."""
_FINER = 1.15
_ATTEMPTS = 6
_FEW, _LEAST, _MANY = 16, 24, 400
"""Counts of starts."""
_COEFFICIENTS = 200_000
"""Starts times the problem's size. In a large network one start already holds many subsystems' starts."""
_LOOP_SAMPLES = 4
_MOST_SWEEPS = 1024
_LEAST_CAP = 20
"""Agents that stop by agreement may take at least this many iterations."""
_MOST_SCANS = 2_000_000
"""Of all agents in one sample. It bounds the search in a large network."""
_STALLED = 512
"""From this count on, a doubling that gains nothing ends the search."""
_SHORTEST_RESTART, _MOST_GROWTH = 40, 64
"""Beyond the limits: the least iterations between restarts, and how many times the usual count may be taken."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How the agents do with one effort."""

    error: float
    """The largest distance of an input from exact MPC's, as a share of its range."""
    rationed: float
    """The share of the samples in which agents that stop by a test ran out of iterations."""
    hardest: Starts


class Search:
    """It searches on a few hard starts, and checks on many, of which the hardest join the few."""

    def __init__(self, method: Decomposition, target: TargetProblem) -> None:
        self._method, spec, network = method, method.spec, method.network
        self._goal = spec.solver.tolerance / _MARGIN
        self._target_iterations = target.iterations if method.problem.tracks else 1
        self._sampler = Sampler(target)
        self.first = self._many = self._sampler.first(
            int(np.clip(_COEFFICIENTS // method.problem.G.nnz, _LEAST, _MANY))
        )
        self._few = self._many[:_FEW]
        self._loop = self._sampler.closed_loop(self._few.points, _LOOP_SAMPLES)
        self._beyond = (
            self._sampler.closed_loop(self._sampler.scenario, _LOOP_SAMPLES) if self.first.infeasible[0] else []
        )
        most = Setting(
            self._method.step,
            1.0,
            sizes.ITERATIONS,
            sweeps=_MOST_SWEEPS,
            target_iterations=target.iterations,
            restart=NEVER,
        )
        self._runner = Runner(DistributedMpc(method, most), len(self._many))
        self._evaluations: dict[Setting, Evaluation] = {}
        rounds = min(DEADLINE * spec.sample_time / (network.latency + network.cycle_time), _MOST_SCANS / len(network))
        self.most = int(np.clip(rounds // (method.rounds(2) - method.rounds(1)), 1, sizes.ITERATIONS))
        """The most iterations that are tried."""
        self.samples = len(self._many) + _FEW * _LOOP_SAMPLES

    def effort(self) -> Setting:
        """The spec's own count of iterations, or else one that does the job if any does."""
        given = self._method.spec.solver.iterations
        if self._method.method.stops_by_test:
            return self._until_stop(given)
        effort = self._setting(given or self._fixed_count())
        return self._for_beyond_limits(effort, 1 if given else _MOST_GROWTH) if self._beyond else effort

    def _setting(self, iterations: int, **more: Any) -> Setting:
        return Setting(self._method.step, iterations=iterations, **more)

    def evaluate(self, effort: Setting) -> Evaluation:
        """On the many cold starts, and in the closed loops. The target is given all the iterations that it needs."""
        effort = replace(effort, target_iterations=1)
        if effort not in self._evaluations:
            answers = self._run(effort, [self._many]) + self._run(effort, self._loop)
            errors = [self._errors(each, s.moves) for each, s in zip(answers, (self._many, *self._loop), strict=True)]
            within = [own[~starts.infeasible] for own, starts in zip(errors[1:], self._loop, strict=True)]
            self._evaluations[effort] = Evaluation(
                error=float(np.concatenate([errors[0], *within]).max()),
                rationed=float(np.concatenate([each.status == AgentStatus.RATIONED for each in answers]).mean()),
                hardest=self._many[np.argsort(-errors[0], kind="stable")[:_FEW]],
            )
        return self._evaluations[effort]

    def error_beyond_limits(self, effort: Setting) -> float:
        """In the scenario's first samples, if no plan from its start keeps the limits; else 0."""
        return self._worst(effort, self._beyond) if self._beyond else 0.0

    def _run(self, effort: Setting, samples: Sequence[Starts]) -> list[Answers]:
        """From power-up, one sample after the other."""
        self._runner.restart(replace(effort, target_iterations=self._target_iterations))
        return [self._runner.sample(*self._sampler.split(starts.points)) for starts in samples]

    def _errors(self, answers: Answers, moves: Array) -> Array:
        return (np.abs(answers.moves - moves) / self._method.problem.input_span).max(axis=1)

    def _worst(self, effort: Setting, samples: Sequence[Starts]) -> float:
        answers = self._run(effort, samples)
        return max(float(self._errors(each, s.moves).max()) for each, s in zip(answers, samples, strict=True))

    def _fixed_count(self) -> int:
        """A count is taken once it holds on starts that were drawn after it was chosen."""
        count, found = self._least_count(0)
        for attempt in range(_ATTEMPTS if found else 0):
            evaluation = self.evaluate(self._setting(count))
            if evaluation.error <= self._goal and attempt:
                break
            self._few = evaluation.hardest
            if evaluation.error > self._goal:
                count, found = self._least_count(count)
            if not found:
                break
            self._many = self._few + self._sampler.near(self._few, len(self._many) - len(self._few))
            self._evaluations.clear()
        return count

    def _least_count(self, fails: int) -> tuple[int, bool]:
        """A count above `fails` with a reserve, and whether it brings the few starts within the goal."""
        count, last = min(max(2 * fails, 1), self.most), math.inf
        while (error := self._worst(self._setting(count), [self._few])) > self._goal:
            if count == self.most or (count >= _STALLED and error > 0.95 * last):
                return count, False
            fails, count, last = count, min(2 * count, self.most), error
        least = _bisect(fails, count, lambda count: self._worst(self._setting(count), [self._few]) <= self._goal)
        return min(math.ceil(_RESERVE * least), self.most), True

    def _for_beyond_limits(self, usual: Setting, growth: int) -> Setting:
        """There the multipliers climb to the penalties, and momentum then makes them swing. Restarts damp that."""
        count, misses = usual.iterations, {usual: self._miss_beyond_limits(usual)}
        while min(misses.values()) > self._goal and count <= min(growth * usual.iterations, self.most):
            periods = [math.ceil(count / parts) for parts in (2, 4, 8) if self._method.method.has_momentum]
            for period in (None, *(period for period in periods if period >= _SHORTEST_RESTART)):
                misses[self._setting(count, restart=period)] = self._miss_beyond_limits(
                    self._setting(count, restart=period)
                )
            count *= 2
        clearly_better = (
            effort for effort in sorted(misses, key=misses.__getitem__) if misses[effort] < misses[usual] / 2
        )
        for effort in clearly_better:
            if (error := self.evaluate(effort).error) <= self._goal or error <= self.evaluate(usual).error:
                return effort
        return usual

    def _miss_beyond_limits(self, effort: Setting) -> float:
        """The error, but no less than the goal. It is VISIBLE where an agent's multipliers have not converged."""
        pairs = list(zip(self._run(effort, self._beyond), self._beyond, strict=True))
        unsettled = any((answers.status > Status.SOFT_LIMIT).any() for answers, _ in pairs)
        return max(self._goal, VISIBLE * unsettled, *(self._errors(answers, s.moves).max() for answers, s in pairs))

    def _until_stop(self, given: int | None) -> Setting:
        """Twice the iterations of the hardest start, and sweeps that give the answers of endless sweeps."""
        (endless,) = self._run(self._setting(given or self.most, sweeps=_MOST_SWEEPS), [self._many])
        cap = given or min(max(2 * int(endless.iterations.max()), _LEAST_CAP), self.most)

        def enough(sweeps: int) -> bool:
            (answers,) = self._run(self._setting(cap, sweeps=sweeps), [self._many])
            alike = np.array_equal(answers.iterations, endless.iterations)
            return alike and self._errors(answers, endless.moves).max() <= self._goal

        sweeps = 1
        while 2 * sweeps < _MOST_SWEEPS and not enough(sweeps):
            sweeps *= 2
        return self._setting(cap, sweeps=math.ceil(_RESERVE * _bisect(sweeps // 2, sweeps, enough)))


def _bisect(fails: int, passes: int, good: Callable[[int], bool]) -> int:
    """To within a seventh."""
    while passes > max(fails + 1, fails * _FINER):
        middle = (fails + passes) // 2
        fails, passes = (fails, middle) if good(middle) else (middle, passes)
    return passes
