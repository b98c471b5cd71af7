"""The iterations that are chosen, and the budget."""

import re

import numpy as np
import pytest

from plcmpc import design as design_network
from plcmpc import simulate
from plcmpc.codegen.budget.estimate import pace
from plcmpc.codegen.printers import c_source
from plcmpc.sim.network.agents import Agents
from support.central import Central
from support.networks import chain, example, first_samples, programs_of, random_network, spec_of, trace, untuned
from support.programs import counted_scan, counting_block


@pytest.mark.parametrize(("seed", "method"), [(8, "han-scaled"), (8, "dual-gradient"), (1, "pcdm")])
def test_the_tolerance_holds_on_starts_that_were_never_sampled(seed, method):
    design = design_network(spec_of(random_network(seed, method)))
    spec, problem = design.spec, design.distributed.decomposition.problem
    assert design.budget.ok and not design.budget.warnings
    starts = np.random.default_rng(77).uniform(-1.5, 1.5, (60, len(spec.states))).clip(-1, 1) * problem.ranges.states
    exact = [Central(spec, problem.weights, start).optimum() for start in starts]
    assert (np.abs(first_samples(design, starts).moves - exact) / problem.input_span).max() <= spec.solver.tolerance


@pytest.mark.parametrize("method", ["pcdm", "han-scaled", "dual-gradient"])
def test_an_inner_agent_is_the_same_in_a_long_chain_as_in_a_short_one(method):
    short, long = (untuned(spec_of(chain(count), solver__method=method), 30) for count in (4, 24))
    near, far = short.budget.agents[2], long.budget.agents[12]
    for key in ("memory_bytes", "operations", "solve_seconds", "sent_bytes_per_round", "rounds"):
        assert getattr(near, key) == getattr(far, key)
    text = c_source(long.agents[12].program)
    assert "tank12" in text and "tank14" in text and "tank11" not in text and "tank15" not in text


def test_slow_links_cut_the_iterations_and_the_budget_says_what_would_help():
    budget = design_network(spec_of(chain(2), network__latency=5.0, network__timeout=15.0)).budget
    assert budget.fits and not budget.ok
    assert budget.as_dict()["sample_seconds"] == pytest.approx(50, rel=0.01) and budget.as_dict()["rounds"] == 10
    assert "network.latency" in budget.problems[0]


def test_a_short_sample_cuts_both_sweeps_and_iterations_of_consensus():
    design = design_network(spec_of(example("shared-supply"), sample_time=3.0))
    budget = design.budget
    assert budget.ok and budget.iterations > design.distributed.setting.sweeps > 1
    assert 2 < budget.as_dict()["sample_seconds"] <= 2.7
    assert any("sweeps" in warning for warning in budget.warnings)


def test_a_count_that_the_sample_time_leaves_without_a_margin_is_warned_of():
    limited = {"solver.method": "dual-gradient", "subsystems.0.states.max": 2.0}
    ample = design_network(spec_of(chain(2), **limited)).budget
    budget = design_network(spec_of(chain(2), sample_time=0.85 * ample.sample_seconds / 0.9, **limited)).budget
    assert not ample.warnings and budget.ok and budget.iterations < ample.iterations
    assert "no time for a margin" in budget.warnings[0]


def test_a_target_that_is_short_of_iterations_is_warned_of_with_its_error():
    document = chain(3) | {"simulation": {"steps": 1, "events": [{"time": 0, "setpoint": [0.5, -0.4, 0.5]}]}}
    ample = design_network(spec_of(document))
    short = design_network(spec_of(document, sample_time=0.7 * ample.budget.sample_seconds / 0.9))
    said = re.search(r"target is up to (\S+) of a range", " ".join(short.budget.warnings))
    assert not ample.budget.warnings and simulate(ample, "iec").gap < 1e-3
    assert 1e-3 < simulate(short, "iec").gap < 3 * float(said[1])


def test_a_terminal_point_that_no_start_reaches_does_not_pass_for_want_of_samples():
    document = chain(2) | {"horizon": 1, "terminal_set": "point", "sample_time": 20.0}
    document["subsystems"][0]["model"] |= {"A": [[0.8, 0.1], [0.0, 0.7]], "B": [0.5, 0.0]}
    document["subsystems"][0]["couplings"][0]["B"] = [-0.2, 0.0]
    budget = design_network(spec_of(document, simulation={})).budget
    assert "From 399 of 399 starts" in " ".join(budget.warnings)
    assert budget.samples >= 2 * 399 and 0 < budget.error <= budget.tolerance


def test_a_method_that_stalls_is_not_told_to_take_more_time():
    (problem,) = design_network(spec_of(random_network(0, "han"), sample_time=40.0)).budget.problems
    assert "More hardly help" in problem and "dual-gradient" in problem


def test_a_given_count_is_obeyed_and_its_error_reported():
    budget = design_network(spec_of(chain(2), solver__iterations=3)).budget
    assert budget.ok and budget.iterations == 3 and budget.error > 0.01
    assert "3 iterations leave an error" in budget.warnings[0]


def test_each_agent_is_held_against_its_own_device():
    spec = spec_of(chain(2), horizon=50, solver__iterations=2, **{"subsystems.1.device": "s7-1211c-v2"})
    budget = design_network(spec).budget
    assert [agent["fits"] for agent in budget.as_dict()["agents"]] == [True, False]
    assert budget.as_dict()["memory_limit_bytes"] == 20_480 and not budget.fits
    assert "work memory of tank2" in budget.problems[0]


def test_warnings_name_what_the_guarantees_do_not_cover():
    changes = {f"subsystems.{i}.inputs.safe": 0.55 for i in range(4)} | {"subsystems.0.terminal_weight": 1.0}
    changes |= {"simulation.start": [0.0] * 8, "solver.iterations": 5, "solver.tolerance": 0.1}
    said = " ".join(design_network(spec_of(example("shared-supply"), **changes)).budget.warnings)
    for words in ("No plan from simulation.start", "too few to stop", "terminal weights", "together break supply"):
        assert words in said


class Watched:
    """A block that keeps the operations of each of its scans."""

    def __init__(self, program):
        self.block, self.scans = counting_block(program), []

    def scan(self):
        self.scans.append(counted_scan(self.block))

    def __getitem__(self, port):
        return self.block[port]

    def __setitem__(self, port, value):
        self.block[port] = value


@pytest.mark.parametrize(
    ("name", "device"), [("canal", "s7-1214c"), ("shared-supply", "s7-1214c"), ("tank-pairs", "s7-1214c-v2")]
)
def test_the_emitted_text_stays_within_the_budget(name, device):
    spec = spec_of(example(name), target__device=device, target__scan_budget=0.02, simulation__steps=1)
    design = untuned(spec, 12, sweeps=4)
    blocks = [Watched(program) for program in programs_of(design)]
    loop = trace(design, Agents(design, blocks))
    assert loop.status.max() < 0x8000
    for i, (block, agent) in enumerate(zip(blocks, design.budget.agents, strict=True)):
        costs = [pace(design.profile, False, None).cost(counts) for counts in block.scans]
        assert max(costs) <= agent.scan_seconds <= 0.02
        assert sum(costs) + len(costs) * spec.network.cycle_time <= agent.sample_seconds
        for j in design.distributed.decomposition.neighbours[i]:
            assert block[f"{design.distributed.messages[i, j].out_port}.roundNumber"] + 1 == agent.rounds
