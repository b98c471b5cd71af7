"""Running all agents' programs together on perfect links, from many starts at once and with no C compiler."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plcmpc.codegen.arrays import Array, slices
from plcmpc.codegen.block.agent import DistributedMpc
from plcmpc.codegen.program.machine import Machine
from plcmpc.codegen.program.slicing import slice_routine
from plcmpc.codegen.solvers.method import Setting

_PATIENCE = 5
"""In scans. On perfect links a longer wait means that a neighbour has failed."""
NEVER = 2**30


@dataclass(frozen=True, eq=False)
class Answers:
    """What the agents gave in one sample, with a row for each start."""

    moves: Array
    iterations: NDArray[np.int32]
    status: NDArray[np.int32]
    """The highest of any agent."""


class Runner:
    """It takes any effort up to that of `mpc`. Unsliced, a program does a round in each scan, with the same bits."""

    def __init__(self, mpc: DistributedMpc, instances: int) -> None:
        self._spec, self._network = mpc.decomposition.spec, mpc.decomposition.network
        self._machines = [Machine(slice_routine(mpc.routine(i)), instances) for i in range(len(self._network))]
        self._wires = [
            (self._machines[j][f"{message.in_port}.{each.name}"], self._machines[i][f"{message.out_port}.{each.name}"])
            for (i, j), message in mpc.messages.items()
            for each in message.members()
        ]

    def restart(self, effort: Setting) -> None:
        constants = {
            "mostIterations": effort.iterations,
            "sweeps": effort.sweeps,
            "targetIterations": effort.target_iterations,
            "restart": effort.restart or NEVER,
            "timeout": _PATIENCE,
            "deadline": np.inf,
        }
        for machine in self._machines:
            machine.reset()
            for name, value in constants.items():
                machine.set_constant(name, value)
            machine["enable"], machine["useApplied"], machine["cycleTime"] = True, True, 1.0

    def sample(self, states: Array, last: Array | float = 0.0, setpoints: Array | float = 0.0) -> Answers:
        """All are in plant units less nominal, with a row for each start."""
        spec, network, machines, count = self._spec, self._network, self._machines, len(states)
        for port, values, places in (
            ("measurement", states + spec.states.nominal, slices([len(part.states) for part in network.subsystems])),
            ("setpoint", setpoints + spec.states.nominal, slices([len(part.states) for part in network.subsystems])),
            ("applied", last + spec.inputs.nominal, slices([len(part.inputs) for part in network.subsystems])),
        ):
            for machine, own in zip(machines, places, strict=True):
                machine[port][:count] = values[..., own]
        for machine in machines:
            machine["trigger"] = True
            machine.scan(count)
            machine["trigger"] = False
        wires = [(into[:count], out[:count]) for into, out in self._wires]
        flags = [machine["busy"][:count] for machine in machines]
        while any(busy.any() for busy in flags):
            for into, out in wires:
                into[...] = out
            for machine in machines:
                machine.scan(count)
        moves = np.hstack([machine["u"][:count] for machine in machines]) - spec.inputs.nominal
        worst = [np.max([machine[port][:count] for machine in machines], axis=0) for port in ("iterations", "status")]
        return Answers(moves, *worst)
