"""All agents as one block with the whole plant's ports."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from plcmpc.codegen.arrays import slices
from plcmpc.codegen.network.messaging import Message
from plcmpc.codegen.program.expressions import Kind, Var, any_of
from plcmpc.codegen.program.statements import Assign, For, If, Program, Statement


def port_slices(programs: Sequence[Program]) -> dict[str, list[slice]]:
    """For each array port but those of records: where each agent's elements lie among the whole plant's."""
    sizes = defaultdict(list)
    for var in (var for program in programs for var in (*program.inputs, *program.outputs)):
        if var.size and "." not in var.name:
            sizes[var.name].append(var.size)
    return {port: slices(own) for port, own in sizes.items()}


def wiring(agents: Sequence[Program], messages: Iterable[Message]) -> Program:
    """Run after the agents in each scan of a `Machine`, it copies their records as perfect links do.

    It has their inputs and `u` for the whole plant, and the highest `iterations` and `status`.
    """
    ports, places = [{var.name: var for var in (*own.inputs, *own.outputs)} for own in agents], port_slices(agents)
    i, body, whole = Var("i", Kind.INT), list[Statement](), {}
    for var in (*(var for var in agents[0].inputs if "." not in var.name), ports[0]["u"]):
        starts = tuple(start for own in ports for start in own[var.name].start or [0.0] * (own[var.name].size or 1))
        whole[var.name] = joined = replace(var, size=var.size and len(starts), start=starts)
        for number, own in enumerate(each[var.name] for each in ports):
            first = places[var.name][number].start if var.size else 0
            pairs = [(own[j], joined[first + j]) for j in range(own.size)] if own.size else [(own, joined)]
            body += [Assign(*pair[:: -1 if var.name == "u" else 1]) for pair in pairs]
    for message, (name, _, size, _) in ((each, member) for each in messages for member in each.members()):
        into = ports[message.receiver][f"{message.in_port}.{name}"]
        out = ports[message.sender][f"{message.out_port}.{name}"]
        body.append(For(i, range(size), (Assign(into[i], out[i]),)) if size else Assign(into, out))
    for name in ("iterations", "status"):
        whole[name] = most = replace(ports[0][name])
        body += [Assign(most, ports[0][name]), *(If(own[name] > most, (Assign(most, own[name]),)) for own in ports)]
    whole["busy"] = replace(ports[0]["busy"])
    body.append(Assign(whole["busy"], any_of([whole["trigger"], *(own["busy"] for own in ports)])))
    declared = replace(agents[0], inputs=tuple(whole.values()), outputs=(), statics=(), tables=(), constants=())
    return replace(declared, temps=(i,), body=tuple(body))
