"""The model with its recent inputs as part of the state."""

from dataclasses import dataclass

import numpy as np

from plcmpc.codegen.arrays import Array
from plcmpc.codegen.spec.records import Model, Spec


@dataclass(frozen=True, eq=False)
class Dynamics:
    """z[k+1] = A z[k] + B u[k], where z is x followed by a line of past values for each input and disturbance.

    The lines are states only offline. The block keeps each in an array, over which a window slides.
    """

    A: Array
    B: Array
    E: Array
    """How the measured disturbances move z. The plan takes them to stay as they are, and has no such term."""
    states: int
    lines: tuple[slice, ...]
    """Where each channel's past lies in z, oldest first: the inputs, then the measured disturbances."""

    @property
    def size(self) -> int:
        return int(self.A.shape[0])

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def previous(self) -> Array:
        """Picks the last input out of z, for the inputs that have a line."""
        picks = np.zeros((self.inputs, self.size))
        for i, line in enumerate(self.lines[: self.inputs]):
            if line.stop > line.start:
                picks[i, line.stop - 1] = 1
        return picks

    def advance(self, z: Array, u: Array, d: Array) -> Array:
        """The next z, for one instance or for a row each."""
        return z @ self.A.T + u @ self.B.T + d @ self.E.T

    def padded(self, matrix: Array) -> Array:
        """A matrix that acts on x, as one that acts on z."""
        return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, self.size - self.states)])


def dynamics(spec: Spec, model: Model) -> Dynamics:
    """An input's line is as long as its dead time, and at least 1 where its change counts or it is held."""
    n, m = model.B.shape[1:]
    taps = [taps[:, :, c] for taps in (model.B, model.E) for c in range(taps.shape[2])]
    remembered = spec.inputs.change_weight.any(axis=0) | np.isfinite(spec.inputs.max_change)
    remembered |= len(spec.moves) < spec.horizon
    depths = [int(max([*np.flatnonzero(tap.any(axis=1)), c < m and remembered[c]])) for c, tap in enumerate(taps)]
    depths = np.maximum(depths, spec.delay_lines or 0).tolist()  # all modes keep the same past
    ends = n + np.cumsum([0, *depths])
    lines = tuple(slice(int(end) - depth, int(end)) for end, depth in zip(ends[1:], depths, strict=True))
    A, B = np.zeros((ends[-1], ends[-1])), np.zeros((ends[-1], len(taps)))
    A[:n, :n], B[:n] = model.A, np.hstack([model.B[0], model.E[0]])
    for c, (tap, line, depth) in enumerate(zip(taps, lines, depths, strict=True)):
        A[line, line] = np.eye(depth, k=1)
        for age in range(1, min(depth + 1, len(tap))):
            A[:n, line.stop - age] = tap[age]
        if depth:
            B[line.stop - 1, c] = 1
    return Dynamics(A, B[:, :m], B[:, m:], n, lines)


def whole_plant(spec: Spec, model: Model) -> Dynamics:
    """In plant units. That of a network has sparse matrices, and no delay lines."""
    n = len(spec.states)
    return Dynamics(spec.network.A, spec.network.B, np.zeros((n, 0)), n, ()) if spec.network else dynamics(spec, model)
