"""All agents on perfect links, as one program that a `Machine` can evaluate."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from plcmpc.codegen.network.messaging import Message
from plcmpc.codegen.program.expressions import Element, Kind, Var, any_of
from plcmpc.codegen.program.linear import whole
from plcmpc.codegen.program.statements import Assign, For, If, Program, Statement

_COMMANDS, _SIGNALS = ("enable", "trigger", "useApplied"), ("measurement", "setpoint", "applied", "uMin", "uMax")


def wiring(agents: Sequence[Program], messages: Iterable[Message]) -> Program:
    """It runs after the agents in each scan, and copies their records.

    It has the whole plant's commands, signals and `u`, and of `iterations` and `status` the highest.
    """
    ports = [{var.name: var for var in (*agent.inputs, *agent.outputs)} for agent in agents]

    def elements(name: str) -> list[Element]:
        return [element for own in ports for element in whole(own[name])]

    joined = {name: Var(name, Kind.REAL, len(elements(name))) for name in (*_SIGNALS, "u")}
    joined |= {name: replace(ports[0][name]) for name in (*_COMMANDS, "iterations", "status", "busy")}
    body: list[Statement] = [Assign(own[name], joined[name]) for name in _COMMANDS for own in ports]
    for name in _SIGNALS:
        body += map(Assign, elements(name), whole(joined[name]))
    i = Var("i", Kind.INT)
    for message in messages:
        for member in message.members():
            into = ports[message.receiver][f"{message.in_port}.{member.name}"]
            out = ports[message.sender][f"{message.out_port}.{member.name}"]
            body.append(For(i, range(member.size), (Assign(into[i], out[i]),)) if member.size else Assign(into, out))
    body += map(Assign, whole(joined["u"]), elements("u"))
    for name in ("iterations", "status"):
        body.append(Assign(joined[name], ports[0][name]))
        body += (If(own[name] > joined[name], (Assign(joined[name], own[name]),)) for own in ports)
    body.append(Assign(joined["busy"], any_of([joined["trigger"], *(own["busy"] for own in ports)])))
    declared = replace(agents[0], inputs=tuple(joined.values()), outputs=(), statics=(), tables=(), constants=())
    return replace(declared, temps=(i,), body=tuple(body))
