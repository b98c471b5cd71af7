"""Wang and Ong's tables, and what keeps the shared limit."""

import numpy as np
import pytest

from plcmpc import simulate
from plcmpc.codegen.block.status import AgentStatus, Status
from plcmpc.codegen.errors import SpecError
from plcmpc.codegen.network.averaging import round_weights
from plcmpc.codegen.network.graph import adjacency
from plcmpc.codegen.solvers.distributed.decomposition import decompose
from plcmpc.sim.network.agents import Agents
from plcmpc.sim.runners import open_block
from support.networks import (
    chain,
    design_of,
    example,
    first_samples,
    optimum,
    programs_of,
    random_network,
    spec_of,
    trace,
    untuned,
)

TABLE = [
    (0.01, 0.4533, 61.875, 60.999, [23, 21, 19, 16, 13, 9, 1, 1]),
    (0.005, 0.56, 61.267, 60.932, [24, 25, 23, 20, 17, 12, 1, 1]),
    (0.001, 0.6453, 60.952, 60.896, [49, 50, 48, 46, 43, 30, 6, 1]),
]


@pytest.mark.parametrize(("epsilon", "sigma", "planned", "cost", "iterations"), TABLE)
def test_the_generated_c_gives_the_papers_tables(epsilon, sigma, planned, cost, iterations):
    spec = spec_of(example("shared-supply"), solver__epsilon=epsilon, solver__tolerance=1e-5)
    design = untuned(spec, 60, sweeps=40)
    loop, problem = trace(design, "c"), design.distributed.decomposition.problem
    x, u = loop.states - spec.states.nominal, loop.inputs - spec.inputs.nominal
    assert [each.high for each in problem.sets] == pytest.approx([sigma] * 4, abs=5e-5)
    assert optimum(problem, x[0]).cost + 10 * x[0] @ x[0] == pytest.approx(planned, abs=5e-4)
    assert 10 * (x**2).sum() + (u**2).sum() == pytest.approx(cost, abs=5e-4)
    assert loop.iterations[:8].T.tolist() == [iterations] * 4
    assert 1.99 < loop.inputs.sum(axis=1).max() <= 2


@pytest.mark.parametrize(
    ("neighbours", "rounds"),
    [
        (((1, 3), (0, 2), (1, 3), (0, 2)), 2),
        (((1, 2, 3, 4), (0,), (0,), (0,), (0,)), 2),
        (((1, 2), (0, 2), (0, 1)), 1),
        (((1,), (0, 2), (1, 3), (2, 4), (3, 5), (4,)), 5),
    ],
)
def test_a_few_rounds_give_the_exact_average(neighbours, rounds):
    links = adjacency(neighbours).toarray()
    values = np.eye(len(links))
    for weight in (weights := round_weights(neighbours)):
        values += weight * (links @ values - links.sum(axis=1, keepdims=True) * values)
    assert len(weights) == rounds
    np.testing.assert_allclose(values, 1 / len(links), atol=1e-12)


def test_a_graph_whose_averages_round_too_much_is_refused():
    document = chain(40)
    for part in document["subsystems"]:
        part["couplings"] = []
    document["limits"] = [{"terms": {f"tank{i}_u1": 1 for i in range(1, 41)}, "max": 4}]
    decompose(spec_of(document))
    links = [[f"tank{i}", f"tank{i + 1}"] for i in range(1, 40)] + [[f"tank{i}", f"tank{3 * i}"] for i in range(1, 14)]
    with pytest.raises(SpecError, match=r"network\.links: averaging over them rounds"):
        decompose(spec_of(document, network__links=links))


@pytest.mark.parametrize(("seed", "iterations", "sweeps"), [(0, 200, 10), (3, 3, 10), (6, 1, 1)])
def test_the_shared_limit_holds_from_any_state_however_few_the_iterations(seed, iterations, sweeps):
    spec = spec_of(random_network(seed, "consensus"))
    design, (limit,) = untuned(spec, iterations, sweeps), spec.limits
    random = np.random.default_rng(seed)
    far = 10 ** random.uniform(-1, 2, (300, 1))
    answers = first_samples(design, far * random.uniform(-1, 1, (300, len(spec.states))) * spec.states.range)
    used = answers.moves @ limit.inputs
    assert set(answers.status) - {Status.SOFT_LIMIT} == {0, AgentStatus.RATIONED}
    assert 0.99 < used.max() / (limit.max - limit.inputs @ spec.inputs.nominal) <= 1


def test_lower_limits_limits_on_states_and_an_agents_own_sums_are_kept():
    limits = [
        {"name": "supply", "terms": {f"q{i}": 1 for i in range(1, 5)}, "min": 1.0, "max": 2.0},
        {"name": "stored", "terms": {f"h{i}a": 1 for i in range(1, 5)}, "max": 4.05},
        {"name": "own", "terms": {"q1": 1, "h1b": 0.2}, "max": 0.55},
    ]
    start = [0.8, 0.2, 1.0, 0.1, 1.1, 0.1, 1.0, 0.1]
    spec = spec_of(
        example("shared-supply"),
        limits=limits,
        simulation__steps=10,
        terminal_set="none",
        solver={"epsilon": 0.004},
        simulation__start=start,
    )
    result = simulate(untuned(spec, 700), "iec")
    assert not result.status.any() and set(result.violations) <= {"own"}
    assert result.columns["stored"].max() > 4.04 and result.columns["own"].max() == pytest.approx(0.55, abs=1e-4)
    full = spec_of(
        example("shared-supply"),
        limits=limits[:1],
        simulation__start=[1.3, 0.8] * 4,
        terminal_set="none",
        simulation__steps=2,
    )
    assert 1 <= simulate(untuned(full, 400), "iec").columns["supply"].min() < 1.01


def test_an_agent_follows_a_neighbour_that_stopped_an_iteration_sooner():
    """Rounding can split the stop. Here a stricter test in all agents but one does."""
    spec = spec_of(example("shared-supply"), simulation__steps=3)
    design, strict = untuned(spec, 60), untuned(spec, 60)
    strict.distributed.decomposition.margin = 0.005
    mixed = [design.agents[0].program, *programs_of(design_of(strict.distributed))[1:]]
    split = trace(design, Agents(design, [open_block(program, "iec") for program in mixed]))
    agreed = trace(design, "iec")
    assert not split.status.any()
    np.testing.assert_array_equal(split.iterations, agreed.iterations)
    np.testing.assert_array_equal(split.inputs, agreed.inputs)
