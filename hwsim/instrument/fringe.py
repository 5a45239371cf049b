"""The science side: commands reach the delay line, and what it leaves is the residual at the fringe."""

from math import cos, exp, hypot, inf, nan, sin

from hwsim.instrument import delay_line
from hwsim.instrument.aim import take_aim
from hwsim.instrument.delay_line import ORDERS, POINTS, Order, acting_order, setpoint_m
from hwsim.instrument.ordering import fence
from hwsim.instrument.state import (
    DISTURBANCE,
    RESIDUAL,
    UNPREDICTED,
    Frame,
    Fringe,
    Instrument,
    Received,
    Rings,
)
from pff.compiled.intrinsics import copy
from pff.compiled.jit import kernel
from pff.compiled.vectors import Vec3, dot, norm, store, sub, vec

SAME_STAR_RAD = 1e-9
LEAST_LIT = 0.75  # of an exposure
LONG_PAUSE = 8  # frames, as in the protocol


@kernel
def obey(instrument: Instrument, rings: Rings, command: Received, arrival: float) -> None:
    """Take a command that came at `arrival`, on the instrument's clock."""
    mask, now, period_ns = len(rings.frames) - 1, max(instrument.played - 1, 0), instrument.period_ns
    instrument.commands += 1
    follows = not (instrument.fresh or instrument.rejoined)
    instrument.cycle_breaks += follows and command.cycle != instrument.last.cycle + 1
    copy(instrument.last, command)
    index, jitter_ns = _frame_answered(instrument, rings, command, now, arrival)
    if index < 0:
        instrument.strays += 1
    elif not rings.frames[now & mask].deaf:
        frame, lead = rings.frames[index & mask], (command.for_ns - command.t_ns + jitter_ns) / period_ns
        order = _order(instrument, rings, command, arrival, index, lead)
        frame.jump_m = max(frame.jump_m, _jump_m(instrument, rings, order))
        first, repeatable = frame.answers == 0, _note_answer(instrument, index, command.status)
        frame.answers += first or not repeatable
        if first:
            frame.status, frame.estimate_m = command.status, command.estimate_m
            frame.delay_m, frame.rate_m_s = command.delay_m, command.rate_m_s
            frame.bound_m, frame.path_points = command.error_bound_m, command.path_points
            frame.trim_m = command.trim_m
            frame.latency_s = (arrival - index - instrument.latency) * period_ns * 1e-9
            frame.lead, frame.baseline = lead, order.baseline
            store(frame.star, vec(order.star))
            store(frame.solved_m, vec(command.solved_m))
    instrument.fresh = instrument.rejoined = False


@kernel
def _frame_answered(
    instrument: Instrument, rings: Rings, command: Received, now: int, arrival: float
) -> tuple[int, int]:
    """The frame that a command is for, or -1, and how far the command's t_ns is from that frame's.

    Its t_ns is read on the present clock, and failing that on the clock as it was before each recent step.
    """
    mask, anchor = len(rings.frames) - 1, now
    while anchor >= instrument.graded:
        then = rings.frames[anchor & mask]
        index = anchor + round(_since_ns(instrument, command.t_ns, then.t_ns) / instrument.period_ns)
        # A restart takes the stamps back, so a command from before it can match a frame that is yet to come.
        if instrument.graded <= index < min(instrument.released, arrival + 2):
            fence()
            frame = rings.frames[index & mask]
            jitter_ns = _since_ns(instrument, command.t_ns, frame.t_ns)
            if abs(jitter_ns) < instrument.period_ns / 2:
                if command.status >= 2 or (command.seq == frame.seq and index <= now):
                    return index, jitter_ns
            elif command.status >= 2 and frame.stepped > then.stepped:  # coasted, before the step was seen
                return index, 0
        anchor = then.stepped
    return -1, 0


@kernel
def _since_ns(instrument: Instrument, later_ns: int, earlier_ns: int) -> int:
    half_ns = instrument.wrap_ns // 2
    return (
        (later_ns - earlier_ns + half_ns) % instrument.wrap_ns - half_ns if half_ns else later_ns - earlier_ns
    )


@kernel
def _note_answer(instrument: Instrument, index: int, status: int) -> bool:
    """Returns whether the frame may be answered again: on the clock, one coasted in a long pause may."""
    if not instrument.lockstep and instrument.newest_answered - instrument.newest_solved >= LONG_PAUSE:
        instrument.newest_repeatable = instrument.newest_answered
    repeatable = instrument.newest_solved < index <= instrument.newest_repeatable
    instrument.newest_answered = max(instrument.newest_answered, index)
    if status < 2:
        instrument.newest_solved = max(instrument.newest_solved, index)
    return repeatable


@kernel
def _order(
    instrument: Instrument, rings: Rings, command: Received, arrival: float, index: int, lead: float
) -> Order:
    line, retiling = instrument.line, rings.frames[index & (len(rings.frames) - 1)].retiling
    order, previous = line.orders[line.count % ORDERS], line.orders[(line.count - 1) % ORDERS]
    target, order.baseline = take_aim(instrument, rings, command, index)
    retargeted = target != vec(instrument.target)
    if retargeted:
        store(instrument.target, target)
        store(instrument.star, _true_star(instrument, rings, target))
    order.observation = previous.observation + (retargeted or retiling or order.baseline != previous.baseline)
    order.arrival, order.due, order.estimate_m = arrival, index + lead, command.estimate_m + command.trim_m
    order.delay_m, order.rate_m = command.delay_m, command.rate_m_s * instrument.period_ns * 1e-9
    order.path_start, order.path_points = line.points, command.path_points
    order.path_step = command.path_step_ns / instrument.period_ns
    for point in range(command.path_points):
        rings.points_m[(line.points + point) % POINTS] = command.path_m[point]
    line.points += command.path_points
    store(order.star, vec(instrument.star))
    if line.count == 0:
        delay_line.park(rings.stages[0], command.delay_m)
    line.count += 1
    return order


@kernel
def _true_star(instrument: Instrument, rings: Rings, target: Vec3) -> Vec3:
    for index in range(instrument.star_count):
        if norm(sub(vec(rings.stars[index, 0]), target)) < SAME_STAR_RAD:
            return vec(rings.stars[index, 1])
    return target


@kernel
def _jump_m(instrument: Instrument, rings: Rings, order: Order) -> float:
    """How far the newest order is from the ramp before it: after a gap, from anywhere along ramp or path."""
    previous = instrument.line.orders[(instrument.line.count - 2) % ORDERS]
    if instrument.fresh or order.observation != previous.observation:
        return 0.0
    elapsed = order.due - previous.due
    near_m = order.delay_m - previous.delay_m - previous.rate_m * min(elapsed, 1.0)
    far_m = order.delay_m - previous.delay_m - previous.rate_m * elapsed
    if previous.path_points and elapsed > 1.5:
        far_m = order.delay_m - setpoint_m(instrument.line, rings.points_m, previous, order.due)
    return 0.0 if near_m * far_m < 0.0 else min(abs(near_m), abs(far_m))


@kernel
def begin_frame(instrument: Instrument, rings: Rings) -> None:
    """Run the delay line up to the next frame's sample, and measure the science fringe there."""
    line, fringe, steps, index = instrument.line, instrument.fringe, instrument.steps, instrument.played
    slot = index & (len(rings.frames) - 1)
    frame, before = rings.frames[slot], (index - 1) & (len(rings.frames) - 1)
    fence()
    instrument.played += 1
    if line.count == 0 or index == 0:
        return
    if frame.travel_m == inf or not fringe.saturated:
        line.low_m, line.high_m = fringe.position_m - frame.travel_m, fringe.position_m + frame.travel_m
    fringe.saturated = frame.travel_m < inf
    residual_m = 0.0
    for step in range(1, steps + 1):
        noise_m, time = rings.noise_m[slot & (len(rings.noise_m) - 1), step - 1], index - 1 + step / steps
        fringe.position_m, unpredicted_m = delay_line.step(line, rings.stages, rings.points_m, noise_m, time)
        order = acting_order(line, rings.stages[len(rings.stages) - 1])
        moved_m = rings.moved_m[slot, 0] if step == steps else rings.moved_m[before, step]
        disturbance_m = dot(vec(order.star), vec(moved_m[order.baseline]))
        rest_m = dot(vec(order.star), vec(instrument.rest_m[order.baseline])) + frame.constant_m
        before_m, fringe.truth_m = fringe.truth_m, rest_m + disturbance_m
        residual_m = fringe.truth_m - fringe.position_m
        if frame.exposed:  # by the trapezoidal rule
            fringe.camera_steps, fringe.sum_m = (
                fringe.camera_steps + 1,
                fringe.sum_m + 0.5 * (before_m + fringe.truth_m),
            )
            fringe.lit_steps += abs(residual_m) < fringe.coherence_m
        rings.paths_m[DISTURBANCE, slot, step - 1] = disturbance_m
        rings.paths_m[RESIDUAL, slot, step - 1] = residual_m
        rings.paths_m[UNPREDICTED, slot, step - 1] = fringe.truth_m - unpredicted_m
        _expose(fringe, residual_m)
    frame.slewing = _is_slewing(instrument, rings, float(index)) or frame.retiling
    frame.position_m, fringe.residual_m = fringe.position_m, residual_m
    if fringe.has_camera:
        _read_camera(fringe, frame)
    elif not frame.slewing and abs(residual_m) < fringe.coherence_m:
        frame.science_m = fringe.truth_m + frame.science_noise_m  # internal metrology plus fringe phase
    _read_out(fringe, frame, steps)


@kernel
def _read_camera(fringe: Fringe, frame: Frame) -> None:
    """It measures the whole delay, if it had the fringe for most of the exposure, and there was no slew."""
    fringe.clean &= not (frame.exposed and frame.slewing)
    if frame.science_seq < 0:
        return
    if fringe.clean and fringe.lit_steps > LEAST_LIT * fringe.camera_steps:
        frame.science_m = fringe.sum_m / fringe.camera_steps + frame.science_noise_m
    fringe.camera_steps, fringe.lit_steps, fringe.sum_m, fringe.clean = 0, 0, 0.0, True


@kernel
def _is_slewing(instrument: Instrument, rings: Rings, time: float) -> bool:
    """From a commanded change until the first stage has all but arrived."""
    line, fringe, first = instrument.line, instrument.fringe, rings.stages[0]
    newest = line.orders[(line.count - 1) % ORDERS]
    wanted_m = first.gain * setpoint_m(line, rings.points_m, newest, time)
    left_m = 0.0 if line.ideal else wanted_m - first.servo.position_m
    if newest.observation != fringe.observation:
        fringe.observation, fringe.slew_side = newest.observation, 1.0 if left_m > 0.0 else -1.0
        fringe.slew_until = newest.arrival + fringe.shortest_slew
    if left_m * fringe.slew_side < line.arrived_m and time > fringe.slew_until:
        fringe.slew_side = 0.0
    return fringe.slew_side != 0.0


@kernel
def _expose(fringe: Fringe, residual_m: float) -> None:
    envelope = exp(-((residual_m / fringe.coherence_m) ** 2))
    fringe.cosines += envelope * cos(fringe.wavenumber * residual_m)
    fringe.sines += envelope * sin(fringe.wavenumber * residual_m)


@kernel
def _read_out(fringe: Fringe, frame: Frame, steps: int) -> None:
    """Visibility is the length of the mean phasor over an exposure."""
    fringe.exposed += 1
    if frame.slewing or fringe.exposed == fringe.exposure:
        frame.visibility = (
            nan if frame.slewing else hypot(fringe.cosines, fringe.sines) / (fringe.exposed * steps)
        )
        fringe.exposed, fringe.cosines, fringe.sines = 0, 0.0, 0.0
