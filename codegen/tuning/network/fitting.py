"""Fitting the agents to their devices and links, and saying what misses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from plcmpc.codegen.block.agent import DistributedMpc
from plcmpc.codegen.budget.estimate import Check, Usage, checks, estimate, pace, scan_budget
from plcmpc.codegen.budget.profile import Profile, load_profile
from plcmpc.codegen.budget.records import quantity
from plcmpc.codegen.network.messaging import DEADLINE
from plcmpc.codegen.problem.network.terminal_weights import meets_condition
from plcmpc.codegen.program.slicing import slice_routine
from plcmpc.codegen.program.statements import Program
from plcmpc.codegen.solvers.distributed import steady_target
from plcmpc.codegen.solvers.distributed.decomposition import VISIBLE, decompose
from plcmpc.codegen.solvers.method import Setting
from plcmpc.codegen.spec.network.records import network_of
from plcmpc.codegen.spec.records import Spec
from plcmpc.codegen.tuning.fitting import Progress
from plcmpc.codegen.tuning.network.search import Search

_WORST_SAMPLE = "worst sample"
_REMEDIES = {
    _WORST_SAMPLE: "Lengthen sample_time, shorten network.latency or network.cycle_time, or lower solver.iterations.",
    "worst wait": "Raise network.timeout.",
    "worst scan": "Raise target.scan_budget, or shorten the horizon.",
}
_LESS_MEMORY = "Shorten the horizon, raise target.memory_share, or give it a larger device."
_HANDSHAKE = 1
"""The exchange in which neighbours learn each other's sample numbers."""
_TARGET_SHARE = 0.25
"""Where time is short, the target keeps this share of the rounds if the spec has setpoints or offset removal."""
_SPARE_SHARE, _FEW_ITERATIONS = 0.1, 5
"""If it has neither, the target takes at most this share of the plan's rounds, or else these few iterations."""


@dataclass(frozen=True, eq=False)
class FittedAgent:
    name: str
    profile: Profile
    program: Program
    usage: Usage
    checks: tuple[Check, ...]
    rounds: int
    link_seconds: float


@dataclass(frozen=True, eq=False)
class FittedNetwork:
    mpc: DistributedMpc
    agents: list[FittedAgent]
    error: float = np.nan
    error_beyond_limits: float = np.nan
    samples: int = 0
    problems: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def fit_network(spec: Spec, progress: Progress) -> FittedNetwork:
    """Where the iterations that are needed do not fit the sample time, it takes as many as do, and says so."""
    _profiles(spec)  # an unknown device is refused before the long work
    method = decompose(spec)
    progress("Solving exactly", 0.1)
    search = Search(method, target := method.target)
    progress(f"Trying {method.method.name}", 0.3)
    wanted = search.effort()
    spare = max(math.floor(_SPARE_SHARE * method.rounds(wanted.iterations) / steady_target.ROUNDS), _FEW_ITERATIONS)
    wanted = replace(
        wanted, target_iterations=min(target.iterations, target.iterations if method.problem.tracks else spare)
    )
    progress("Fitting the agents", 0.8)
    mpc = DistributedMpc(method, wanted)
    while True:
        agents = fit_agents(mpc)
        overrun = max(check.used / check.limit for a in agents for check in a.checks if check.name == _WORST_SAMPLE)
        if overrun <= 1 or (less := _reduced(mpc, overrun)) == mpc.setting:
            break
        mpc = replace(mpc, setting=less)
    error, beyond = search.evaluate(mpc.setting).error, search.error_beyond_limits(mpc.setting)
    misses = (
        [] if method.method.stops_by_test or error <= spec.solver.tolerance else [_miss(search, mpc, wanted, error)]
    )
    problems = (*_overruns(agents), *([] if spec.solver.iterations else misses))
    warnings = (*(misses if spec.solver.iterations else []), *_warnings(search, mpc, wanted))
    return FittedNetwork(mpc, agents, error, max(error, beyond), search.samples, problems, warnings)


def _profiles(spec: Spec) -> list[Profile]:
    devices = [part.spec.target.device for part in network_of(spec).subsystems]
    known = {device: load_profile(device) for device in dict.fromkeys(devices)}
    return [known[device] for device in devices]


def fit_agents(mpc: DistributedMpc) -> list[FittedAgent]:
    network, found = mpc.decomposition.network, []
    for i, (part, profile) in enumerate(zip(network.subsystems, _profiles(mpc.decomposition.spec), strict=True)):
        routine, target, seconds = mpc.routine(i), part.spec.target, part.spec.sample_time
        program = slice_routine(routine, pace(profile, routine.double, scan_budget(target, profile)))
        usage, rounds = estimate(program, profile), mpc.rounds + _HANDSHAKE if mpc.links(i) else 0
        # A record travels for the latency and then waits for a scan. Slicing adds scans, each with its cycle.
        link_seconds = rounds * network.latency + (max(usage.scans, rounds) + 1) * network.cycle_time
        whole = usage.solve_seconds + link_seconds
        own = [check for check in checks(usage, profile, target, seconds) if check.name != _WORST_SAMPLE]
        own.append(Check(_WORST_SAMPLE, whole, DEADLINE * seconds, "seconds"))
        if rounds:
            iterations = mpc.setting.iterations + (
                0 if mpc.decomposition.method.stops_by_test else mpc.setting.target_iterations
            )
            own.append(Check("worst wait", 2 * whole / iterations, network.timeout, "seconds"))
        found.append(FittedAgent(part.name, profile, program, usage, tuple(own), rounds, link_seconds))
    return found


def _reduced(mpc: DistributedMpc, overrun: float) -> Setting:
    """The target gives way first, since it can go on in the next sample. Then the sweeps do, down to a quarter of the
    iterations, and then both. The spec's own count of iterations stays."""
    effort, given = mpc.setting, mpc.decomposition.spec.solver.iterations
    kept = (
        max(math.floor(_TARGET_SHARE * mpc.rounds / overrun / steady_target.ROUNDS), 1)
        if mpc.decomposition.problem.tracks
        else 1
    )
    if effort.target_iterations > kept:
        spare = math.floor(effort.target_iterations - mpc.rounds * (1 - 1 / overrun) / steady_target.ROUNDS)
        return replace(effort, target_iterations=max(min(spare, math.floor(0.8 * effort.target_iterations)), kept))
    cut = min(overrun, 2) if effort.sweeps > 1 else overrun
    if effort.sweeps > (1 if given else max(effort.iterations / 4, 1)):
        return replace(effort, sweeps=max(math.floor(effort.sweeps / cut), 1))
    return replace(effort, iterations=given or max(math.floor(effort.iterations / cut), 1))


def _overruns(agents: list[FittedAgent]) -> Iterator[str]:
    missed = [(agent, check) for agent in agents for check in agent.checks if not check.ok]
    for name in dict.fromkeys(check.name for _, check in missed):
        found = [(agent, check) for agent, check in missed if check.name == name]
        agent, check = max(found, key=lambda pair: pair[1].used / pair[1].limit)
        used, limit = quantity(check.used, check.unit), quantity(check.limit, check.unit)
        others = f" ({len(found)} agents are over)" if len(found) > 1 else ""
        yield f"The {name} of {agent.name} is {used}, and may be {limit}{others}. {_REMEDIES.get(name, _LESS_MEMORY)}"


def _miss(search: Search, mpc: DistributedMpc, wanted: Setting, error: float) -> str:
    solver, count = mpc.decomposition.spec.solver, mpc.setting.iterations
    said = f"{count} iterations leave an error of {error:.2g}; the tolerance is {solver.tolerance:g}."
    if solver.iterations:
        return f"{said} Leave out solver.iterations to have a count chosen."
    other = "" if mpc.decomposition.method.name == "dual-gradient" else 'try solver.method = "dual-gradient", '
    if count < wanted.iterations or wanted.iterations == search.most:
        remedy = "Lengthen sample_time, shorten network.latency or network.cycle_time"
        return f"{said} There is no time for more. {remedy}, {other}shorten the horizon, or raise solver.tolerance."
    return f'{said} More hardly help. Bring the weights closer together, {other}or set target.precision = "double".'


def _warnings(search: Search, mpc: DistributedMpc, wanted: Setting) -> Iterator[str]:
    method, effort, infeasible = mpc.decomposition, mpc.setting, search.first.infeasible
    spec, parts = method.spec, method.network.subsystems
    if infeasible[0]:
        yield "No plan from simulation.start keeps all limits and ends in the terminal set."
    if infeasible[1:].any():
        yield (
            f"From {infeasible[1:].sum()} of {len(infeasible) - 1} starts in the states' range, no plan keeps all "
            "limits and ends in the terminal set. The figures leave those out: "
            "lengthen the horizon, or narrow the range."
        )
    if method.method.stops_by_test and (rationed := search.evaluate(effort).rationed):
        yield f"In {rationed:.1%} of the samples that were tried, {effort.iterations} iterations were too few to stop."
    if effort.sweeps < wanted.sweeps / 2:
        yield f"There is time for only {effort.sweeps} sweeps, so an agent's own state limits may be kept loosely."
    if method.problem.tracks and (
        mpc.decomposition.target.error > VISIBLE or wanted.target_iterations > 2 * effort.target_iterations
    ):
        yield "After a change, the steady-state target takes several samples to settle. The error leaves that out."
    given = spec.terminal_set != "point" and any(not isinstance(part.spec.terminal_weight, str) for part in parts)
    if given and not meets_condition(spec, method.problem.weights):
        yield "The given terminal weights could not be shown to make the loop stable."
    for limit in spec.limits:
        shared = any(each.shared and each.key == limit.key for each in method.problem.stage_constraints)
        if shared and not limit.min <= (total := limit.at(spec.inputs.safe, *2 * [spec.states.nominal])) <= limit.max:
            yield f"The safe inputs together break {limit.name}, with a sum of {total:g}. Set inputs.safe."
