"""The block's interface, which is the same in every language."""

from functools import partial
from typing import Any

import numpy as np

from plcmpc.codegen.arrays import Array, real_type
from plcmpc.codegen.block.status import Status
from plcmpc.codegen.problem.plant import ScaledPlant
from plcmpc.codegen.problem.signals import FAR
from plcmpc.codegen.program.builder import Builder
from plcmpc.codegen.program.expressions import Kind, Var, rounded
from plcmpc.codegen.spec.records import Signals, Spec


def listing(signals: Signals) -> str:
    return ", ".join(
        f"{name} [{unit}]" if unit else name for name, unit in zip(signals.names, signals.units, strict=True)
    )


def representable(low: Array, high: Array, double: bool) -> tuple[Array, Array]:
    """The limits as the block's reals, rounded inwards wherever a real lies between them."""
    real = real_type(double)
    near = np.array([[rounded(value, double) for value in side] for side in (low, high)], dtype=real)
    lowest = np.where(near[0] < low, np.nextafter(near[0], real(np.inf)), near[0]).astype(float)
    highest = np.where(near[1] > high, np.nextafter(near[1], real(-np.inf)), near[1]).astype(float)
    return np.where(lowest <= highest, lowest, near[0]), np.where(lowest <= highest, highest, near[0])


def _absent(b: Builder, name: str, *args: Any, **keywords: Any) -> Var:
    return b.static(f"{name}Port", *args, **keywords)


class Ports:
    """An agent's disturbances come from its neighbours' records. `first_mode` is the start value of `mode`."""

    def __init__(self, b: Builder, problem: ScaledPlant, *, is_agent: bool = False, first_mode: int = 0) -> None:
        spec = problem.spec
        # What only a single controller has is private in an agent, where nothing reads it and so it is left out.
        single_input, single_output = (partial(_absent, b),) * 2 if is_agent else (b.input, b.output)
        inputs, outputs, m = spec.inputs, spec.outputs, len(spec.inputs)
        self.lowest, self.highest = representable(*problem.input_limits, b.double)
        self.rest = np.clip(inputs.safe, self.lowest, self.highest)
        """The output before the first sample."""

        self.enable = b.input("enable", Kind.BOOL, comment="FALSE holds u; TRUE again restarts the filter")
        self.trigger = b.input("trigger", Kind.BOOL, comment=f"starts a sample; give it every {spec.sample_time:g} s")
        self.reset = b.input("reset", Kind.BOOL, comment="while TRUE, the block is as at power-up")
        self.manual = b.input("manual", Kind.BOOL, comment="u follows manualValue, within its limits")
        self.use_applied = b.input("useApplied", Kind.BOOL, comment="the plant got applied, not u")
        self.predict = single_input("predict", Kind.BOOL, comment="fill plan and prediction")
        self.measurement = b.input(
            "measurement", size=len(spec.measured), start=spec.measured.nominal, comment=listing(spec.measured)
        )
        self.setpoint = b.input("setpoint", size=len(outputs), start=outputs.nominal, comment=listing(outputs))
        loads = spec.disturbances
        self.disturbance = (
            b.input("disturbance", size=len(loads), start=loads.nominal, comment=listing(loads))
            if len(loads) and not is_agent
            else None
        )
        self.manual_value = b.input("manualValue", size=m, start=self.rest, comment="the operator's inputs")
        self.applied = b.input(
            "applied", size=m, start=self.rest, comment="what acted on the plant since the last sample"
        )
        self.u_min = b.input("uMin", size=m, start=self.lowest, comment="may tighten the spec's lower limits")
        self.u_max = b.input("uMax", size=m, start=self.highest, comment="may tighten the spec's upper limits")
        self.input_manual = b.input("inputManual", Kind.BOOL, m, comment="this input follows manualValue")
        self.output_off: Var | None = None
        self.measurement_off: Var | None = None
        self.y_limits: tuple[Var, ...] = ()
        if not is_agent:
            self._declare_operator_inputs(b, problem)
        self.use_preview: Var | None = None
        self.ahead: tuple[Var, ...] = ()
        if spec.preview:
            self._declare_preview(b, spec)
        modes = ", ".join(f"{number}: {name}" for number, name in enumerate(spec.mode_names))
        self.mode = b.input("mode", Kind.INT, start=first_mode, comment=modes) if modes else None

        N, free = spec.horizon, spec.control_horizon
        self.u = b.output("u", size=m, start=self.rest, comment=listing(inputs))
        self.valid = b.output("valid", Kind.BOOL, comment="the last sample gave a new u")
        self.busy = b.output("busy", Kind.BOOL, comment="a solve is under way")
        self.done = b.output("done", Kind.BOOL, comment="TRUE for the one scan in which a sample ends")
        self.error = b.output("error", Kind.BOOL, comment="see status; it clears by itself")
        self.soft_limit = b.output("softLimit", Kind.BOOL, comment="the plan passes a soft limit")
        self.converged = b.output("converged", Kind.BOOL, comment="the solver reached its tolerance")
        self.status = b.output(
            "status", Kind.WORD, start=Status.DISABLED, comment="0 is good, 7xxx a notice, 8xxx an error"
        )
        self.iterations = b.output("iterations", Kind.INT, comment="of the last solve")
        self.overruns = b.output("overruns", Kind.INT, comment="triggers that came during a solve, since reset")
        self.plan = single_output("plan", size=m * free, comment=f"input i, k samples ahead, at {free} i + k")
        self.prediction = single_output(
            "prediction", size=len(outputs) * N, comment=f"output i, k + 1 samples ahead, at {N} i + k"
        )
        self.setpoint_limited = b.output(
            "setpointLimited", Kind.BOOL, len(outputs), comment="the limits keep this output from its setpoint"
        )
        q = len(spec.measured)
        self.measurement_status = b.output("measurementStatus", Kind.WORD, q, comment="0 is good; else off or bad")
        self.input_status = b.output("inputStatus", Kind.WORD, m, comment="0 is good; else manual, at a limit or bad")
        self.innovation: Var | None = None
        if not is_agent or problem.filter.gain is not None:
            self.innovation = b.output("innovation", size=q, comment="measured less predicted")
        self.active_mode = b.output("activeMode", Kind.INT, comment="the mode of the last sample") if modes else None
        self.sample_count = b.output("sampleCount", Kind.INT, comment="finished samples; it is written last")

    def _declare_operator_inputs(self, b: Builder, problem: ScaledPlant) -> None:
        spec, outputs, far = problem.spec, problem.spec.limited_outputs, FAR * problem.ranges.outputs
        p, q = len(outputs), len(spec.measured)
        self.output_off = b.input("outputOff", Kind.BOOL, p, comment="this output's setpoint and limits are ignored")
        self.measurement_off = b.input("measurementOff", Kind.BOOL, q, comment="this sample has no value for it")
        low, high = np.maximum(outputs.min, outputs.nominal - far), np.minimum(outputs.max, outputs.nominal + far)
        self.y_limits = (
            b.input("yMin", size=p, start=low, comment="the lower soft limits, of the outputs that have limits"),
            b.input("yMax", size=p, start=high, comment="the upper soft limits, of the outputs that have limits"),
        )

    def _declare_preview(self, b: Builder, spec: Spec) -> None:
        self.use_preview = b.input("usePreview", Kind.BOOL, comment="take the values ahead into account")
        for name, signals in (("setpointAhead", spec.outputs), ("disturbanceAhead", spec.disturbances)):
            start, where = (
                np.repeat(signals.nominal, spec.preview),
                f"signal i, k + 1 samples ahead, at {spec.preview} i + k",
            )
            self.ahead += (b.input(name, size=len(start), start=start, comment=where),) if len(signals) else ()
