"""Reading a network, and refusing one that cannot work."""

import control
import numpy as np
import pytest

from plcmpc.codegen.errors import SpecError, SpecWarning
from plcmpc.codegen.solvers.distributed.decomposition import decompose
from support.networks import chain, example, spec_of

PAIRS = [["reach1", "reach2"], ["reach3", "reach4"]]
RING_CUT_TWICE = [["plant1", "plant2"], ["plant3", "plant4"]]
GATES = [{"terms": {"gate1": 1, "gate4": 1}, "max": 4.5}]

REFUSED = [
    ("canal", {"network.links": PAIRS}, r'no link between reach2 and reach3.*Add \["reach2", "reach3"\]'),
    ("canal", {"limits": GATES}, r'limit 1.*Add \["reach1", "reach4"\]'),
    ("shared-supply", {"network.links": RING_CUT_TWICE}, r'joins plant1 to plant3.*Add \["plant2", "plant3"\]'),
    ("tank-pairs", {"network.links": []}, r'Add \["left", "right"\]'),
    ("canal", {"network.links": [["reach1", "raech2"]]}, r"network.links\[0\].*Did you mean reach2"),
    ("canal", {"network.links": [["reach1", "Reach1"]]}, "to itself"),
    ("canal", {"network.latancy": 1}, "Did you mean latency"),
    ("canal", {"network.cycle_time": 1e-8}, "network.timeout: .* cycles"),
    ("canal", {"subsystems.1.name": "REACH1"}, r"subsystems\[1\].name.*clashes"),
    ("canal", {"subsystems.0.name": "../up"}, "cannot name a file"),
    ("canal", {"subsystems.0.name": "Süd"}, '"Sud"'),
    ("canal", {"subsystems.0.name": "r" * 21}, "limit of 20"),
    ("canal", {"subsystems.1.states.names": ["level1"]}, "clashes with 'level1'"),
    ("canal", {"subsystems.0.couplings.0.source": "reach1"}, "given already"),
    ("canal", {"subsystems.0.couplings": [{"source": "reach2"}]}, "neither A nor B"),
    ("canal", {"subsystems.2.couplings.0.B": -0.1}, r"subsystems\[2\].couplings\[0\].B.*2 columns"),
    ("canal", {"subsystems.0.model.A": [[1, 0]]}, "square"),
    ("canal", {"subsystems.0.inputs.safe": 5}, "outside the limits of gate1"),
    ("canal", {"simulation.lag_factor": 2}, "lag_factor: is for a single controller"),
    ("canal", {"simulation.events": [{"time": 0, "manual": {"gate9": 1}}]}, r"events\[0\].manual.*no input 'gate9'"),
    ("tank-pairs", {"subsystems.0.inputs.max_change": 0.1}, "pcdm cannot take change limits"),
    ("canal", {"subsystems.3.inputs.weight": [1, 0]}, r"subsystems\[3\].inputs.weight"),
    ("canal", {"subsystems.0.states.weight": 0}, r"subsystems\[0\].states.weight"),
    ("canal", {"solver.method": "admm"}, "not a method for a network"),
    ("canal", {"solver.method": "consensus"}, "move each other"),
    ("canal", {"solver.method": "pcdm"}, "state limits"),
    ("canal", {"solver.step": "L1"}, "tight, paper"),
    ("canal", {"solver.epsilon": 0.01}, "no use for it"),
    ("canal", {"terminal_set": "invariant"}, "do not move each other"),
    ("canal", {"target.code": "looped"}, "one form"),
    ("canal", {"costs": [{"terms": {"gate9": 1}, "weight": 1}]}, r"costs\[0\].terms.*no signal 'gate9'"),
    ("canal", {"simulation.start": [1, 2]}, "2 entries for 4"),
    ("canal", {"simulation.events": [{"time": 0, "silent": ["reach9"]}]}, r"events\[0\].silent"),
    ("shared-supply", {"solver.epsilon": 0.04}, "all the headroom"),
    ("shared-supply", {"limits.0.max": 1.2}, "not strictly within"),
    ("shared-supply", {"limits.0.penalty": 5}, "with a penalty"),
    ("shared-supply", {"limits.0.name": "q1"}, "clashes"),
]


@pytest.mark.parametrize(("name", "changes", "message"), REFUSED)
def test_a_refusal_names_the_key_and_the_cause(name, changes, message):
    with pytest.raises(SpecError, match=message):
        decompose(spec_of(example(name), **changes))


def test_pcdm_names_the_link_between_two_agents_that_move_a_third():
    document = chain(3)
    document["subsystems"][1]["couplings"].append({"source": "tank1", "B": 0.1})
    links = [["tank1", "tank2"], ["tank2", "tank3"]]
    with pytest.raises(SpecError, match=r'Add \["tank1", "tank3"\]'):
        decompose(spec_of(document, solver__method="pcdm", network__links=links))
    assert decompose(spec_of(document, network__links=links)).neighbours == ((1,), (0, 2), (1,))


def test_a_shared_row_is_kept_by_the_agent_that_has_the_links():
    limits = [{"terms": {"gate1": 1, "gate2": 1, "gate3": 1}, "max": 7}]
    assert decompose(spec_of(example("canal"), limits=limits)).neighbours == ((1,), (0, 2), (1, 3), (2,))


@pytest.mark.parametrize(
    ("name", "method"), [("canal", "dual-gradient"), ("shared-supply", "consensus"), ("tank-pairs", "pcdm")]
)
def test_auto_goes_by_what_joins_the_subsystems(name, method):
    assert decompose(spec_of(example(name), solver={})).method.name == method


def spreading(count):
    document = chain(count)
    for part in document["subsystems"][:-1]:
        part["couplings"][0]["A"] = 0.01
    return document


@pytest.mark.parametrize(
    ("document", "changes", "message"),
    [
        (chain(1001), {}, "at most 1000"),
        (chain(100), {"horizon": 1000}, "200,000 variables"),
        (chain(40), {"horizon": 1000, "solver.method": "pcdm"}, "entries in pcdm's matrices"),
        (spreading(60), {"horizon": 50, "solver.method": "pcdm"}, "neighbours of tank1"),
        (chain(100), {"simulation.steps": 1_000_000}, "values"),
        (chain(2), {"subsystems.1.model.B": [[1.0] * 21]}, "21 inputs"),
    ],
)
def test_what_is_too_large_is_refused(document, changes, message):
    with pytest.raises(SpecError, match=message):
        decompose(spec_of(document, **changes))


def test_subsystems_that_are_coupled_by_inputs_are_sampled_exactly():
    document = example("tank-pairs")
    A, B = np.zeros((4, 4)), np.zeros((4, 2))
    for i, part in enumerate(document["subsystems"]):
        own = slice(2 * i, 2 * i + 2)
        A[own, own], B[own, i], B[own, 1 - i] = part["model"]["A"], part["model"]["B"], part["couplings"][0]["B"]
    sampled, spec = control.c2d(control.ss(A, B, np.eye(4), 0), 5.0), spec_of(document)
    np.testing.assert_allclose(
        np.hstack([spec.network.A.toarray(), spec.network.B.toarray()]), np.hstack([sampled.A, sampled.B]), atol=1e-14
    )


def test_sampling_across_coupled_states_warns():
    with pytest.warns(SpecWarning, match="stood still"):
        spec_of(example("tank-pairs"), **{"subsystems.0.couplings.0.A": [[0, 0], [1e-3, 0]]})
