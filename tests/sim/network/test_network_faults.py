"""Links that are late, repeat themselves, lose messages or fall silent, and agents that fail."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from plcmpc.codegen.block.status import AgentStatus, Status
from plcmpc.codegen.network.messaging import LAST_SAMPLE
from plcmpc.sim.network.agents import Agents
from plcmpc.sim.runners import open_block
from plcmpc.sim.scenario import Surroundings
from support.networks import example, programs_of, spec_of, trace, untuned

NAMES = ("canal", "shared-supply", "tank-pairs")
LOST = AgentStatus.LINK_LOST


@cache
def built(name):
    """Its design and its blocks. The timeout is 100 cycles."""
    cycle = example(name)["network"]["cycle_time"]
    safe = {f"subsystems.{i}.inputs.safe": 0.0 for i in range(4)} if name == "shared-supply" else {}
    design = untuned(spec_of(example(name), network__timeout=100 * cycle, **safe), 6, sweeps=4)
    return design, [open_block(program, "codesys") for program in programs_of(design)]


@pytest.fixture(scope="module", autouse=True)
def _release_the_blocks():
    yield
    built.cache_clear()


def run(name, events, steps=5, seed=0):
    """The events' times are in samples."""
    design, blocks = built(name)
    events = [event | {"time": event["time"] * design.spec.sample_time} for event in events]
    given = spec_of(example(name), simulation__events=events, simulation__steps=steps, simulation__seed=seed)
    design = replace(design, spec=replace(design.spec, simulation=given.simulation))
    return trace(design, Agents(design, [block.fresh() for block in blocks]))


def safe_inputs(name):
    return built(name)[0].spec.inputs.safe


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("faults", [{"lost": 0.5}, {"repeated": 0.5}, {"lost": 0.2, "late": 0.05, "repeated": 0.2}])
def test_late_repeated_and_lost_messages_change_no_bit(name, faults):
    np.testing.assert_array_equal(run(name, [{"time": 0, **faults}]).inputs, run(name, []).inputs)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("fault", ["silent", "lost", "late"])
def test_agents_time_out_to_their_safe_inputs_and_rejoin(name, fault):
    second = built(name)[0].spec.network.subsystems[1].name
    begin, end = {"silent": ([second], []), "lost": (1.0, 0.0), "late": (1e6, 0.0)}[fault]
    loop = run(name, [{"time": 1, fault: begin}, {"time": 3, fault: end}])
    assert (loop.status[1:3] == LOST).all() and loop.status[[0, 3, 4]].max() < 0x8000
    np.testing.assert_allclose(loop.inputs[1:3], [safe_inputs(name)] * 2, atol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_a_restarted_agent_joins_in_the_same_sample(name):
    first = built(name)[0].spec.network.subsystems[0].name
    assert run(name, [{"time": time, "restart": [first]} for time in (1, 2, 4)]).status.max() < 0x8000


@pytest.mark.parametrize("reading", [np.nan, np.inf, 1e6])
def test_a_bad_measurement_enters_no_agent(reading):
    loop = run("canal", [{"time": 1, "fault": {"level2": reading}}, {"time": 2, "fault": {}}])
    assert loop.status[1].tolist() == [LOST, Status.BAD_MEASUREMENT, LOST, LOST]
    np.testing.assert_array_equal(loop.inputs, run("canal", [{"time": 1, "lost": 1}, {"time": 2, "lost": 0}]).inputs)


def test_safe_inputs_at_their_minimum_keep_the_supply_when_only_some_agents_finish():
    mixed = 0
    for seed in range(6):
        loop = run("shared-supply", [{"time": 0, "lost": 0.955}], steps=6, seed=seed)
        failed = loop.status == LOST
        mixed += (failed.any(axis=1) & ~failed.all(axis=1)).sum()
        assert loop.inputs.sum(axis=1).max() <= 2 and (loop.inputs[failed] == 0).all()
    assert mixed


class Pair:
    """The two agents of tank-pairs, wired by hand."""

    def __init__(self, right=None):
        self.design, blocks = built("tank-pairs")
        self.left, self.right = self.blocks = blocks[0].fresh(), right or blocks[1].fresh()
        for block, level in zip(self.blocks, (0.17, 0.15), strict=True):
            block["enable"], block["measurement"] = True, level

    def sample(self, spoil=lambda member, value: value, late=0):
        """`spoil` changes what the left agent receives, and the right one is triggered `late` scans after it."""
        for scan in range(1000):
            for block, start in zip(self.blocks, (0, late), strict=True):
                block["trigger"] = scan == start
                block.scan()
            for member, *_ in self.design.distributed.messages[0, 1].members():
                self.left[f"from_right.{member}"] = spoil(member, self.right[f"to_left.{member}"])
                self.right[f"from_left.{member}"] = self.left[f"to_right.{member}"]
            if scan >= late and not (self.left["busy"] or self.right["busy"]):
                return scan
        raise AssertionError("the sample never ended")


@pytest.mark.parametrize(
    ("member", "value"), [("planOdd", np.nan), ("planEven", np.inf), ("roundAgain", 77), ("sampleAgain", 0)]
)
def test_a_torn_or_spoilt_record_is_not_taken(member, value):
    pair, clean = Pair(), Pair()
    pair.sample(lambda name, sent: value if name == member else sent)
    assert (pair.left["error"], pair.left["valid"], pair.left["lostLink"]) == (True, False, 1)
    pair.sample()
    clean.sample()
    assert pair.left["valid"] and pair.left["lostLink"] == 0 and pair.left["u"] == clean.left["u"]


@pytest.mark.parametrize("name", NAMES)
def test_whatever_finite_nonsense_arrives_the_inputs_keep_their_limits_and_recover(name):
    design, blocks = built(name)
    random, clean = np.random.default_rng(0), run(name, [], steps=1).inputs[0]

    class Garbled:
        """Passes everything on to a block, but for the reals that it receives while `garbling`."""

        garbling = True

        def __init__(self, block):
            self.block, self.scan = block, block.scan

        def __getitem__(self, port):
            return self.block[port]

        def __setitem__(self, port, value):
            if self.garbling and port.startswith("from_") and np.ndim(value):
                value = random.choice([-1, 1], len(value)) * 10 ** random.uniform(-40, 18, len(value))
            self.block[port] = value

    spec, agents = design.spec, Agents(design, [Garbled(block.fresh()) for block in blocks])

    def sample(measurement):
        return agents.sample(Surroundings(spec).sample(measurement, spec.inputs.nominal), None).u

    for _ in range(4):
        u = sample(spec.simulation.start)
        assert ((spec.inputs.min <= u) & (u <= spec.inputs.max)).all()
    Garbled.garbling = False
    sample(np.nan * spec.simulation.start)
    np.testing.assert_array_equal(sample(spec.simulation.start), clean)


def test_a_block_of_another_design_is_not_listened_to():
    other = untuned(spec_of(example("tank-pairs"), network__timeout=0.5, **{"subsystems.1.inputs.weight": 0.02}), 6)
    pair = Pair(open_block(other.agents[1].program, "iec"))
    pair.sample()
    assert pair.left["status"] == pair.right["status"] == LOST


def test_triggers_may_differ_by_less_than_the_timeout():
    together, apart, too_far = Pair(), Pair(), Pair()
    for pair, late in ((together, 0), (apart, 90), (too_far, 110)):
        pair.sample()
        pair.sample(late=late)
    assert apart.left["valid"] and apart.left["u"] == together.left["u"]
    assert too_far.left["error"] and too_far.right["error"]


@pytest.mark.parametrize(("cycle", "scans"), [(0.05, 10), (np.nan, 100), (0.0, 100), (-1.0, 100), (np.inf, 100)])
def test_the_timeout_follows_the_cycle_time_and_survives_a_bad_one(cycle, scans):
    pair = Pair()
    pair.left["cycleTime"] = pair.right["cycleTime"] = cycle
    assert abs(pair.sample(lambda member, value: 0) - scans) <= 3


def test_a_sample_that_crawls_is_given_up_before_the_next():
    design = untuned(spec_of(example("tank-pairs"), network__latency=1.0, network__timeout=3.0, simulation__steps=1), 6)
    blocks = [open_block(program, "iec") for program in programs_of(design)]
    loop = trace(design, Agents(design, blocks))
    assert (loop.status == LOST).all() and (loop.iterations < 6).all()


@pytest.mark.parametrize(("wired", "applied"), [(0.3, 0.3), (7.0, 0.8), (-1e20, 0.15), (np.nan, 0.58)])
def test_the_safe_input_stays_within_the_agents_own_limits(wired, applied):
    pair = Pair()
    pair.left["safeInput"] = wired
    pair.sample(lambda member, value: 0)
    assert pair.left["u"][0] == pytest.approx(applied) and 0.15 <= float(pair.left["u"][0]) <= 0.8


def test_enable_holds_the_input_and_reset_starts_anew():
    pair = Pair()
    block = pair.left
    block.scan()
    assert block["status"] == Status.WAITING
    pair.sample()
    first = block["u"]
    block["enable"] = False
    block.scan()
    assert (block["status"], block["valid"], block["u"]) == (Status.DISABLED, False, first)
    block["enable"] = True
    for each in pair.blocks:
        each["reset"] = True
        each.scan()
        each["reset"] = False
    assert block["u"] == np.float32(0.58)
    pair.sample()
    assert block["u"] == first


def test_the_count_of_samples_wraps():
    pair = Pair()
    pair.left.cpu[f"{pair.design.agents[0].program.name}_mpc.statSample"] = LAST_SAMPLE - 1
    numbers = []
    for _ in range(3):
        pair.sample()
        numbers.append(pair.left["to_right.sampleNumber"])
        assert pair.left["valid"] and pair.right["valid"]
    assert numbers == [LAST_SAMPLE, 1, 2]
