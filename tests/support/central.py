"""A network's problem and the papers' algorithms in one place, dense and in float64, from the spec's records alone."""

import daqp
import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize


class Central:
    """Minimise z' H z / 2 plus the prices of the rows A z - b, for z = (u_0, x_1, u_1, x_2, ...) as deviations.

    A row is one-sided or an equality, and its multiplier lies between `low` and `high`. All limits are hard.
    """

    def __init__(self, spec, terminal_weights, start):
        n, m, N = len(spec.states), len(spec.inputs), spec.horizon
        Q, R = (
            block_diag(*[getattr(p.spec, group).weight for p in spec.network.subsystems])
            for group in ("states", "inputs")
        )
        self.H = 2 * block_diag(*[R, Q] * (N - 1), R, *terminal_weights)
        self.m, size = m, N * (n + m)
        # Each signal is a matrix over (z, 1).
        whole = np.eye(size + 1)
        u = [whole[k * (n + m) : k * (n + m) + m] for k in range(N)]
        x = [np.outer(start, whole[-1])] + [whole[k * (n + m) + m : (k + 1) * (n + m)] for k in range(N)]
        rows = [(row, -np.inf, np.inf) for row in x[N]] if spec.terminal_set == "point" else []

        def limit(row, least, most):
            rows.extend(
                (sign * (row - side * whole[-1]), 0, np.inf)
                for sign, side in ((1, most), (-1, least))
                if np.isfinite(side)
            )

        def total(given, k):
            nominal = given.inputs @ spec.inputs.nominal + given.outputs @ spec.states.nominal
            return given.inputs @ u[k] + given.outputs @ x[k + (not given.inputs.any())] + nominal * whole[-1]

        for k in range(N):
            rows += [(row, -np.inf, np.inf) for row in x[k + 1] - spec.network.A @ x[k] - spec.network.B @ u[k]]
            for signals, values in ((spec.inputs, u[k]), (spec.states, x[k + 1])):
                for row, least, most in zip(
                    values, signals.min - signals.nominal, signals.max - signals.nominal, strict=True
                ):
                    limit(row, least, most)
            for given in spec.limits:
                limit(total(given, k), given.min, given.max)
            rows += [(total(c, k) - c.min * whole[-1], -c.penalty, c.penalty) for c in spec.costs]
        lines, self.low, self.high = map(np.array, zip(*rows, strict=True))
        self.A, self.b = lines[:, :-1], -lines[:, -1]
        self.curvature = self.A @ np.linalg.solve(self.H, self.A.T)

    def first_inputs(self, multipliers):
        return -np.linalg.solve(self.H, self.A.T @ multipliers)[: self.m]

    def optimum(self):
        """By DAQP, on the dual."""
        d = 1 / np.sqrt(np.diag(self.curvature))
        bounds = np.clip([self.high / d, self.low / d], -1e30, 1e30)
        none = np.zeros((0, len(d)))
        found, _, flag, _ = daqp.solve(
            self.curvature * np.outer(d, d), self.b * d, none, *bounds, eps_prox=1e-4, eta_prox=1e-12
        )
        assert flag > 0
        return self.first_inputs(found * d)

    def han(self, alpha, iterations):
        """Algorithm 3.4 of Doan, Keviczky and De Schutter, with one alpha or one for each row."""
        c = -np.linalg.solve(self.H, self.A.T) / (alpha * (self.A**2).sum(axis=1))
        gamma, z = np.zeros(len(self.b)), np.zeros(len(self.H))
        for _ in range(iterations):
            gamma = np.maximum(self.A @ z + gamma - self.b, self.low)
            z = c @ gamma
        return z[: self.m]

    def accelerated(self, norm, iterations):
        """(12) and (13) of Giselsson et al., on rows that are scaled to a curvature of 1."""
        d = 1 / np.sqrt(np.diag(self.curvature))
        curvature = self.curvature * np.outer(d, d)
        z = last = np.zeros(len(d))
        for k in range(iterations):
            v = z + (k - 1) / (k + 2) * (z - last)
            z, last = (
                np.clip(
                    v - (curvature @ v + self.b * d) / np.linalg.norm(curvature, norm), self.low / d, self.high / d
                ),
                z,
            )
        return self.first_inputs(z * d)


def pcdm_plans(spec, terminal_weights, start, plan):
    """Necoara and Clipici's iterates from this plan, [stage, input], each with its cost."""
    A, B, N = spec.network.A.toarray(), spec.network.B.toarray(), spec.horizon
    Q, R = (
        block_diag(*[getattr(p.spec, group).weight for p in spec.network.subsystems]) for group in ("states", "inputs")
    )
    powers = [np.linalg.matrix_power(A, k) for k in range(N + 1)]
    S = np.block([[powers[k - j] @ B if j <= k else 0 * B for j in range(N)] for k in range(N)])
    weights = block_diag(*[Q] * (N - 1), *terminal_weights)
    H, q = S.T @ weights @ S + np.kron(np.eye(N), R), S.T @ weights @ np.vstack(powers[1:]) @ start
    L = np.zeros(plan.shape)
    for own in (np.subtract(part.inputs, len(A)) for part in spec.network.subsystems):
        block = np.arange(plan.size).reshape(plan.shape)[:, own].ravel()
        L[:, own] = np.linalg.eigvalsh(H[np.ix_(block, block)])[-1]
    M, inputs = len(spec.network), spec.inputs
    while True:
        yield plan, plan.ravel() @ (H @ plan.ravel() / 2 + q)
        v = np.clip(
            plan - (H @ plan.ravel() + q).reshape(plan.shape) / L,
            inputs.min - inputs.nominal,
            inputs.max - inputs.nominal,
        )
        plan = v / M + (M - 1) / M * plan


def _least(cost, size, inequalities, equalities=lambda z: np.zeros(0)):
    constraints = [{"type": "ineq", "fun": inequalities}, {"type": "eq", "fun": equalities}]
    found = minimize(
        cost, np.zeros(size), method="SLSQP", constraints=constraints, options={"ftol": 1e-11, "maxiter": 500}
    )
    assert found.success
    return found.x


def _room(spec, u):
    """How far inputs are within their limits and the shared ones. Nominal is zero."""
    shared = [limit.max - u @ limit.inputs for limit in spec.limits]
    return np.concatenate([np.ravel(each) for each in (u - spec.inputs.min, spec.inputs.max - u, *shared)])


def _weight(spec, group, key="weight"):
    return block_diag(*[getattr(getattr(part.spec, group), key) for part in spec.network.subsystems])


def nearest_steady_state(spec, setpoint):
    """Of a stable plant, by SLSQP; and the gradient of its cost by the inputs."""
    gain, Q = (
        np.linalg.solve(np.eye(len(setpoint)) - spec.network.A.toarray(), spec.network.B.toarray()),
        _weight(spec, "states"),
    )
    u = _least(lambda u: (gain @ u - setpoint) @ Q @ (gain @ u - setpoint), len(spec.inputs), lambda u: _room(spec, u))
    return gain @ u, u, 2 * gain.T @ Q @ (gain @ u - setpoint)


def best_first_inputs(spec, terminal_weights, start, last, xs, us, gradient):
    """By SLSQP on the simulated plan, with change limits and weights."""
    Q, R, S = _weight(spec, "states"), _weight(spec, "inputs"), _weight(spec, "inputs", "change_weight")

    def plan(z):
        u, x = z.reshape(spec.horizon, -1), [start]
        for now in u:
            x.append(spec.network.A @ x[-1] + spec.network.B @ now)
        return np.array(x[1:]) - xs, u, np.diff(u, axis=0, prepend=[last])

    def cost(z):
        x, u, change = plan(z)
        terms = (x[:-1], Q), (x[-1:], block_diag(*terminal_weights)), (u - us, R), (change, S)
        return sum((away @ weight * away).sum() for away, weight in terms) + (u @ gradient).sum()

    def room(z):
        (_, u, change), most = plan(z), np.minimum(spec.inputs.max_change, 1e3)
        return np.concatenate([_room(spec, u), (most - change).ravel(), (most + change).ravel()])

    ends = (lambda z: plan(z)[0][-1],) if spec.terminal_set == "point" else ()
    return _least(cost, spec.horizon * len(us), room, *ends)[: len(us)]
