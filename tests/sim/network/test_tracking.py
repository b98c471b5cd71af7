"""What agents have of a single controller: setpoints, offset removal, change limits and weights, manual and checks."""

import sys
from functools import cache

import numpy as np
import pytest

import plcmpc
from plcmpc.codegen.block.status import AgentStatus, Status
from plcmpc.codegen.printers import c_source
from support.central import best_first_inputs, nearest_steady_state
from support.networks import chain, example, random_network, spec_of, trace, tracking, untuned


@cache
def rig(**changes):
    """The four-tank rig as two agents, up to its second step."""
    return untuned(spec_of(example("four-tank-agents"), simulation__steps=220, **changes), 20, target_iterations=5)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no mpich package")
def test_two_agents_take_the_nonlinear_rig_to_its_setpoints_with_no_offset_also_on_mpi():
    design = rig()
    in_c, on_mpi, setpoint = trace(design, "c"), trace(design, "mpi"), design.spec.simulation.events[1].setpoint
    np.testing.assert_array_equal(on_mpi.inputs, in_c.inputs)
    assert np.abs(in_c.states[-1] - setpoint).max() < 1e-4 and not in_c.status.any()
    without_filter = plcmpc.simulate(rig(estimator__offset_free=False), "exact").columns
    assert abs(without_filter["h3"][-1] - setpoint[-1]) > 2e-3


def test_an_agent_of_the_rig_holds_nothing_of_the_other_but_its_valve():
    left = c_source(rig().agents[0].program)
    assert "h4" in left and "valve_b" in left and "h2" not in left and "h3" not in left


@pytest.mark.parametrize(
    ("seed", "method", "iterations"), [(1, "pcdm", 8), (1, "dual-gradient", 15), (1, "consensus", 60)]
)
def test_a_load_and_wrong_gains_leave_no_offset(seed, method, iterations):
    spec, held = tracking(random_network(seed, method), seed, changes=True)
    loop = trace(untuned(spec, iterations, target_iterations=4), "c")
    assert (np.abs(loop.states[-1] - spec.simulation.events[0].setpoint) / spec.states.range).max() < 1e-3
    assert (np.abs(loop.inputs[-1] - held) / (spec.inputs.max - spec.inputs.min)).max() < 1e-2
    assert (np.abs(np.diff(loop.inputs, axis=0)) <= spec.inputs.max_change).all() and not loop.status[-1].any()


def separate_tanks():
    document = chain(3) | {"limits": [{"terms": {f"tank{i}_u1": 1 for i in (1, 2, 3)}, "max": 0.6}]}
    for part in document["subsystems"]:
        part["couplings"] = []
    return document


@pytest.mark.parametrize(
    ("document", "method", "changes"),
    [
        (chain(3), "pcdm", {"change_weight": 2.0, "weight": 0.0}),
        (
            chain(3) | {"terminal_set": "point", "horizon": 6},
            "dual-gradient",
            {"change_weight": 2.0, "max_change": 0.2},
        ),
        (separate_tanks(), "han-scaled", {"max_change": 0.12}),
        (separate_tanks() | {"solver": {"epsilon": 1e-5}}, "consensus", {"change_weight": 1.0, "max_change": 0.12}),
    ],
)
def test_target_and_plan_are_those_of_the_documented_problem(document, method, changes):
    """Unless the plan must end there, the first tank's setpoint is out of reach."""
    setpoint = np.array([0.3 if "terminal_set" in document else 1.6, 0.5, -0.2])
    own = {f"subsystems.{i}.inputs.{key}": value for i in range(3) for key, value in changes.items()}
    scenario = {"steps": 2, "start": [0.9, 0.2, 0.1], "events": [{"time": 0, "setpoint": setpoint}]}
    spec = spec_of(document, solver__method=method, target__precision="double", simulation=scenario, **own)
    design = untuned(spec, 1500 if method == "han-scaled" else 600, sweeps=50)
    loop, target, last = trace(design, "c"), nearest_steady_state(spec, setpoint), np.zeros(3)
    for x, u in zip(loop.states, loop.inputs, strict=True):
        best = best_first_inputs(spec, design.distributed.decomposition.problem.weights, x, last, *target)
        np.testing.assert_allclose(u, best, atol=1e-3)
        last = u
    assert loop.result.gap < 1e-3 and np.ptp(loop.inputs, axis=0).max() > 0.02


def test_spare_inputs_rest_at_their_target():
    changes = {f"subsystems.{i}.inputs.target": 2.2 for i in range(4)}
    events = [{"time": 0, "setpoint": [1.55, 1.35, 1.3, 1.25]}]
    spec = spec_of(example("canal"), simulation__events=events, solver__method="dual-gradient", **changes)
    loop = trace(untuned(spec, 100), "c")
    np.testing.assert_allclose(loop.states[-1], events[0]["setpoint"], atol=1e-3)
    np.testing.assert_allclose(loop.inputs[-1], 2.2, atol=5e-3)


@pytest.mark.parametrize("method", ["pcdm", "dual-gradient"])
def test_the_neighbour_of_an_agent_in_manual_makes_up_for_it(method):
    events = [{"time": 0, "manual": {"tank2_u1": 0.3}}, {"time": 1500, "lost": 1.0}, {"time": 1560, "manual": False}]
    changes = {"network.timeout": 0.3, "solver.method": method}
    spec = spec_of(chain(2), simulation__events=events, simulation__steps=27, estimator__offset_free=True, **changes)
    loop = trace(untuned(spec, 25), "c")
    assert loop.status[24].tolist() == [Status.DONE, Status.MANUAL] and abs(loop.states[24, 0]) < 2e-3
    assert loop.inputs[24, 0] == pytest.approx(0.2 * 0.3 / 0.5, abs=2e-3)
    assert (loop.status[25:] == AgentStatus.LINK_LOST).all()
    np.testing.assert_allclose(loop.inputs[:, 1], [0.3] * 26 + [0.0], atol=1e-7)


def test_tighter_limits_hold_and_crossed_ones_are_a_fault():
    events = [{"time": 0, "input_min": [-0.1, -0.05]}, {"time": 120, "input_max": [-0.2, 0.5]}]
    loop = trace(untuned(spec_of(chain(2), simulation__events=events, network__timeout=0.3), 60), "codesys")
    np.testing.assert_allclose(loop.inputs[:2], [[-0.1, -0.05]] * 2, atol=1e-6)
    assert loop.status[2].tolist() == [Status.BAD_LIMITS, AgentStatus.LINK_LOST]


def test_a_networks_own_log_is_replayed_to_the_bit(tmp_path):
    events = [{"time": 60, "setpoint": [0.4, -0.3]}]
    scenario = {"steps": 12, "noise": 1e-3, "start": [0.0, 0.0], "events": events}
    design = untuned(spec_of(chain(2), estimator__offset_free=True, simulation=scenario), 30)
    columns = plcmpc.simulate(design, "c", csv=tmp_path / "log.csv").columns
    replay = plcmpc.replay(design, tmp_path / "log.csv", "c")
    assert replay.gap == 0 and replay.verdict().startswith("holds")
    np.testing.assert_array_equal(replay.replayed[:, 1], columns["tank2_u1"])


def test_a_neighbours_signal_may_lie_far_from_zero():
    far = {"nominal": 5000.0, "min": 4999.5, "max": 5000.5, "weight": 1.0}
    spec = spec_of(chain(2), estimator__offset_free=True, **{"subsystems.1.inputs": far})
    assert not trace(untuned(spec, 20), "c").status.any()


@pytest.mark.parametrize("method", ["pcdm", "han-scaled"])
def test_a_tighter_limit_leaves_the_valve_at_it_and_not_further_from_the_setpoint(method):
    events = [{"time": 0, "setpoint": [1.0, 0.0], "input_max": [0.1, 0.5]}]
    spec = spec_of(chain(2), solver__method=method, simulation={"steps": 3, "start": [0.8, 0.0], "events": events})
    loop = trace(untuned(spec, 100), "c")
    assert loop.inputs[:, 0] == pytest.approx(0.1, abs=1e-3) and loop.result.gap < 1e-3


def test_with_spare_inputs_a_setpoint_near_nominal_leaves_the_exact_target_there():
    spec = spec_of(random_network(0, "dual-gradient"), costs=[])
    events = [{"time": 0, "setpoint": spec.states.nominal + 1e-6 * spec.states.range}]
    spec = spec_of(spec.document, simulation={"steps": 1, "events": events})
    columns = plcmpc.simulate(untuned(spec, 1), "exact").columns
    away = np.array([columns[name][0] for name in spec.inputs.names]) - spec.inputs.nominal
    assert len(spec.inputs) > len(spec.states) and np.abs(away / (spec.inputs.max - spec.inputs.min)).max() < 2e-5
