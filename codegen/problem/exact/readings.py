"""What exact MPC is given in a sample and what it answers, with the checks that every block makes of its inputs."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plcmpc.codegen.arrays import Array, Flags
from plcmpc.codegen.problem.plant import ScaledSignals, plausible
from plcmpc.codegen.spec.records import Signals


@dataclass(frozen=True, eq=False)
class Sample:
    """The block's inputs at one sample, in plant units and with a row for each instance. None is the start value."""

    measurement: Array
    setpoint: Array
    disturbance: Array
    applied: Array
    """The input that acted since the last sample."""
    u_min: Array
    u_max: Array
    manual: Array | None = None
    """The manual values, while the whole block is in manual."""
    input_manual: Flags | None = None
    manual_value: Array | None = None
    """Those for `input_manual`."""
    output_off: Flags | None = None
    measurement_off: Flags | None = None
    y_min: Array | None = None
    y_max: Array | None = None
    use_preview: Flags | None = None
    """One flag for each instance."""
    setpoint_ahead: Array | None = None
    disturbance_ahead: Array | None = None
    mode: NDArray[np.int64] | None = None
    """One number for each instance."""

    def ports(self) -> dict[str, NDArray[Any]]:
        """The values by the block's names for them, but for the flag `manual`."""
        found: dict[str, NDArray[Any]] = {}
        for each in fields(self):
            first, *rest = ("manual_value" if each.name == "manual" else each.name).split("_")
            if (values := getattr(self, each.name)) is not None and values.size:
                found.setdefault(first + "".join(map(str.title, rest)), values)
        return found


@dataclass(frozen=True, eq=False)
class Answer:
    """With a row for each instance. `u` is in plant units, and NaN where the QP solver failed."""

    u: Array
    faults: dict[str, Flags]
    """Which instances have each fault, by the name of its status word. A later fault outranks an earlier one."""
    predicting: Flags
    """The model stands in for a bad measurement."""
    passed: Flags
    """The rows whose soft limit the plan passes."""
    steady: Array
    """The scaled target (xs, us, ys)."""


class Readings:
    """A sample, checked. The signals are scaled, and one that is not plausible is zero.

    An input in manual has its manual value as both `low` and `high`.
    """

    def __init__(self, problem: ScaledSignals, sample: Sample) -> None:
        spec, ranges, inputs = problem.spec, problem.ranges, problem.spec.inputs
        self._applied, self._max_change = sample.applied, inputs.max_change
        self.off, self.missing, taken_out = (
            np.zeros(like.shape, dtype=bool) if flags is None else flags
            for flags, like in (
                (sample.output_off, sample.setpoint),
                (sample.measurement_off, sample.measurement),
                (sample.input_manual, sample.applied),
            )
        )
        self.last = (sample.applied - inputs.nominal) / ranges.inputs
        self.y, self.bad_measurement = scaled(sample.measurement, spec.measured, problem.measured_ranges)
        self.d, self.bad_disturbance = scaled(sample.disturbance, spec.disturbances, ranges.disturbances)
        setpoint = np.where(self.off, spec.outputs.nominal, sample.setpoint)
        self.setpoint, bad_setpoint = scaled(setpoint, spec.outputs, ranges.outputs)
        self._lowest, self._highest, bad_limits = _limits_in_force(sample.u_min, sample.u_max, *problem.input_limits)
        by_hand, manual = taken_out | (sample.manual is not None), sample.ports().get("manualValue", sample.applied)
        bad_manual = by_hand & scaled(manual, inputs, ranges.inputs)[1]
        self.held = np.where(by_hand & ~bad_manual, manual, sample.applied)
        """The inputs of a sample without a plan."""
        limits = [np.where(taken_out, self.kept(self.held), side) for side in (self._lowest, self._highest)]
        self._lowest, self._highest = limits
        self.low, self.high = ((side - inputs.nominal) / ranges.inputs for side in limits)
        self.faults: dict[str, Flags] = {
            "BAD_MANUAL_VALUE": np.asarray(bad_manual.any(axis=1)),
            "BAD_LIMITS": bad_limits,
            "BAD_SETPOINT": np.asarray(bad_setpoint.any(axis=1)),
            "BAD_DISTURBANCE": np.asarray(self.bad_disturbance.any(axis=1)),
        }

    def kept(self, u: Array) -> Array:
        """Within the change limits, and then within the limits in force."""
        u = np.clip(u, self._applied - self._max_change, self._applied + self._max_change)
        return np.clip(u, self._lowest, self._highest)


def _limits_in_force(u_min: Array, u_max: Array, least: Array, most: Array) -> tuple[Array, Array, Flags]:
    """The spec's limits stand in for one that is NaN or beyond them, and for a crossed pair. Also who has such."""
    good_min, good_max = u_min <= most, u_max >= least
    crossed = good_min & good_max & (u_min > u_max)
    lowest = np.where(good_min & ~crossed, np.maximum(u_min, least), least)
    highest = np.where(good_max & ~crossed, np.minimum(u_max, most), most)
    return lowest, highest, np.asarray((crossed | ~good_min | ~good_max).any(axis=1))


def scaled(values: Array, signals: Signals, ranges: Array) -> tuple[Array, Flags]:
    """The scaled deviations, and which are not plausible. Those become zero."""
    low, high = plausible(signals, ranges)
    good = (low <= values) & (values <= high)
    return (np.where(good, values, signals.nominal) - signals.nominal) / ranges, ~good
