"""A network's agents as one controller of the closed loop, and exact MPC to hold them against."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plcmpc.codegen.arrays import Array, slices
from plcmpc.codegen.block.status import Status
from plcmpc.codegen.design import Design
from plcmpc.codegen.problem.exact import Sample
from plcmpc.codegen.problem.network.exact import ExactNetwork
from plcmpc.codegen.problem.plant import plausible
from plcmpc.codegen.spec.network.records import Network, NetworkEvent, network_of
from plcmpc.sim.controllers import Reference, Reply
from plcmpc.sim.network.links import Links
from plcmpc.sim.runners import Block

_ERROR = 0x8000
_OF_STATES = ("measurement", "setpoint")
"""The ports with an element for each state. The other arrays have one for each input."""


def _places(network: Network) -> list[list[slice]]:
    return [slices([len(getattr(part, group)) for part in network.subsystems]) for group in ("states", "inputs")]


class Agents:
    """`replies` keeps each agent's own answers. The loop gets the highest status and iterations of any."""

    busy = False

    def __init__(self, design: Design) -> None:
        self._spec, self._network = design.spec, network_of(design.spec)
        self.replies: list[list[Reply]] = []
        self._comparable = True

    def sample(self, sample: Sample, exact: Reference) -> Reply:
        replies = self.run(list(self.ports(sample)))
        self.replies.append(replies)
        status = max(reply.status for reply in replies)
        # After a failure, the agents' filters know less than exact MPC's.
        self._comparable = status < _ERROR and (self._comparable or not self._spec.estimator.offset_free)
        u = np.concatenate([reply.u for reply in replies])
        return Reply(u, status, max(reply.iterations for reply in replies), done=self._comparable)

    def ports(self, sample: Sample) -> Iterator[dict[str, Array]]:
        """Each agent's share of the sample. It is in manual if one of its manual values is given."""
        manual = np.full(sample.applied.shape, np.nan) if sample.manual is None else sample.manual
        given = replace(sample, manual=np.where(np.isnan(manual), sample.applied, manual)).ports()
        for states, inputs in zip(*_places(self._network), strict=True):
            own = {port: each[0, states if port in _OF_STATES else inputs] for port, each in given.items()}
            yield own | {"manual": np.array(not np.isnan(manual[0, inputs]).all())}

    def run(self, ports: list[dict[str, Array]]) -> list[Reply]:
        """Triggers all agents, and lets them run until all have ended the sample."""
        raise NotImplementedError


class InProcess(Agents):
    """Every agent scans once in each cycle of the links."""

    def __init__(self, design: Design, blocks: Sequence[Block]) -> None:
        super().__init__(design)
        self._blocks, self._links = blocks, Links(design, blocks)
        self._coming = [event for event in reversed(self._spec.simulation.events) if isinstance(event, NetworkEvent)]

    def run(self, ports: list[dict[str, Array]]) -> list[Reply]:
        blocks, time = self._blocks, len(self.replies) * self._spec.sample_time
        while self._coming and self._coming[-1].time <= time + 1e-9 * self._spec.sample_time:
            self._links.change(event := self._coming.pop())
            for agent in event.restart or ():
                blocks[agent].reset()
        self._links.wait_until(time)
        for block, own in zip(blocks, ports, strict=True):
            for port, values in (own | {"enable": True, "trigger": True}).items():
                block[port] = values
            block.scan()
            block["trigger"] = False
        while busy := [block for block in blocks if block["busy"]]:
            self._links.cycle()
            for block in busy:
                block.scan()
        self._links.cycle()
        return [Reply(block["u"].astype(float), block["status"], block["iterations"]) for block in blocks]


class ExactAgents:
    """It has no links to fail. On a bad reading it applies the safe inputs, as the agents do."""

    def __init__(self, design: Design) -> None:
        assert design.distributed
        self._spec, self._network = design.spec, network_of(design.spec)
        problem, self._exact = (
            design.distributed.decomposition.problem,
            ExactNetwork(design.distributed.decomposition.target),
        )
        self._plausible = plausible(design.spec.states, problem.ranges.states)
        self.input_span = problem.input_span
        self._safe = design.spec.inputs.safe

    def at_power_up(self, manual: Array | bool) -> Array:
        inputs = self._spec.inputs
        return (
            self._safe
            if manual is False
            else np.where(np.isnan(manual), self._safe, np.clip(manual, inputs.min, inputs.max))
        )

    def step(self, sample: Sample) -> Reference:
        states, inputs, last = self._spec.states, self._spec.inputs, sample.applied[0]
        low, high = np.maximum(sample.u_min[0], inputs.min), np.minimum(sample.u_max[0], inputs.max)
        given = np.full(len(inputs), np.nan) if sample.manual is None else sample.manual[0]
        manual = np.isin(self._network.owner, np.array(self._network.owner[len(states) :])[~np.isnan(given)])[
            len(states) :
        ]
        faults = {Status.BAD_LIMITS: (low > high).any()} | {
            fault: not ((self._plausible[0] <= values) & (values <= self._plausible[1])).all()
            for fault, values in ((Status.BAD_SETPOINT, sample.setpoint), (Status.BAD_MEASUREMENT, sample.measurement))
        }

        def allowed(u: Array) -> Array:
            u = np.where(manual, np.where(np.isnan(given), last, given), u)
            return np.clip(np.clip(u, last - inputs.max_change, last + inputs.max_change), low, high)

        if any(faults.values()):
            self._exact.restart()
            status = max(fault for fault, present in faults.items() if present)
            return Reference(allowed(self._safe), status, states.nominal, states.nominal, inputs.nominal)
        lowest, highest = (np.where(manual, allowed(last), side) - inputs.nominal for side in (low, high))
        away = sample.measurement - states.nominal, sample.applied - inputs.nominal, sample.setpoint - states.nominal
        (optimum,) = self._exact.step(*away, (lowest, highest))
        xs, us = states.nominal + optimum.target[: len(states)], inputs.nominal + optimum.target[len(states) :]
        status = Status.MANUAL if manual.any() else Status.SOFT_LIMIT if optimum.soft_limit else Status.DONE
        return Reference(allowed(inputs.nominal + optimum.move), status, xs, xs, us)


class JoinedBlock:
    """All agents on good links, as one block with the whole plant's ports. The scan of a trigger is a whole sample."""

    def __init__(self, design: Design, blocks: Sequence[Block]) -> None:
        scenario = replace(design.spec.simulation, events=())
        self._design, self._blocks = replace(design, spec=replace(design.spec, simulation=scenario)), blocks
        self.reset()

    def reset(self) -> None:
        for block in self._blocks:
            block.reset()
        self._agents, self._triggered = InProcess(self._design, self._blocks), False

    def fresh(self) -> "JoinedBlock":
        return JoinedBlock(self._design, [block.fresh() for block in self._blocks])

    def __getitem__(self, port: str) -> Any:
        values = [block[port] for block in self._blocks]
        if port == "done":
            return not self["busy"]
        return np.concatenate(values) if np.ndim(values[0]) else max(values)

    def __setitem__(self, port: str, values: ArrayLike) -> None:
        network = network_of(self._design.spec)
        self._triggered = bool(values) if port == "trigger" else self._triggered
        for block, own in zip(self._blocks, _places(network)[port not in _OF_STATES], strict=True):
            block[port] = np.asarray(values)[own] if np.ndim(values) else values

    def scan(self) -> None:
        if self._triggered:
            self._agents.run([{} for _ in self._blocks])
