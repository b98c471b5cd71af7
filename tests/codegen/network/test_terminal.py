"""Terminal weights and sets."""

import control
import numpy as np
import pytest
from scipy.linalg import block_diag

from plcmpc.codegen.errors import SpecError
from plcmpc.codegen.problem.network.terminal_weights import meets_condition, terminal_weights
from plcmpc.codegen.solvers.distributed.decomposition import decompose
from support.networks import chain, example, random_network, spec_of


def weights(spec, group):
    return block_diag(*[getattr(part.spec, group).weight for part in spec.network.subsystems])


def unstable_chain():
    document = chain(4)
    for part in document["subsystems"]:
        part["model"]["A"] = 1.1
    return document


@pytest.mark.parametrize("document", [example("tank-pairs"), random_network(2, "han"), unstable_chain()])
def test_the_block_diagonal_weight_meets_condition_5(document):
    spec = spec_of(document)
    A, B, Q, R = spec.network.A.toarray(), spec.network.B.toarray(), weights(spec, "states"), weights(spec, "inputs")
    P = block_diag(*terminal_weights(spec))
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)  # if any feedback meets the condition, this one does
    change = (A + B @ K).T @ P @ (A + B @ K) - P + Q + K.T @ R @ K
    spread = np.sqrt(np.diag(P))
    assert np.linalg.eigvalsh(change / np.outer(spread, spread))[-1] < 1e-7
    assert not meets_condition(spec, [0.1 * each for each in terminal_weights(spec)])


def test_separate_plants_get_their_riccati_solutions():
    for P in terminal_weights(spec_of(example("shared-supply"))):
        np.testing.assert_allclose(P, [[15.873, 4.9153], [4.9153, 28.172]], rtol=5e-5)


def test_a_plant_with_no_such_weight_is_refused():
    document = unstable_chain()
    document["subsystems"][0]["model"]["B"] = 0.0
    with pytest.raises(SpecError, match=r'terminal_weight: .*terminal_set = "point"'):
        terminal_weights(spec_of(document))


@pytest.mark.parametrize("document", [example("shared-supply"), random_network(1, "consensus")])
def test_from_the_terminal_sets_the_lqr_feedback_keeps_every_limit(document):
    spec = spec_of(document, terminal_set="invariant")
    problem, (limit,), random = decompose(spec).problem, spec.limits, np.random.default_rng(0)
    A, B = spec.network.A.toarray(), spec.network.B.toarray()
    K = -control.dlqr(A, B, weights(spec, "states"), weights(spec, "inputs"))[0]
    x = random.standard_normal((5000, len(A))) * problem.ranges.states
    for own, found in zip((part.states for part in spec.network.subsystems), problem.sets, strict=True):
        x[:, own] *= found.high / np.maximum((x[:, own] @ found.faces.T).max(axis=1, keepdims=True), 0.1)
    most = 0
    for _ in range(30):
        u = x @ K.T
        for values, signals in ((x, spec.states), (u, spec.inputs)):
            assert (np.clip(values, signals.min - signals.nominal, signals.max - signals.nominal) == values).all()
        most = max(most, (u @ limit.inputs).max())
        x = x @ (A + B @ K).T
        for own, found in zip((part.states for part in spec.network.subsystems), problem.sets, strict=True):
            assert (x[:, own] @ found.faces.T <= found.high + 1e-9).all()
    room = (limit.max - limit.inputs @ spec.inputs.nominal) * (1 - spec.horizon * problem.tightening)
    assert 0.9 * room < most <= room + 1e-9
