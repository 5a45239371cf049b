"""Play released frames straight into a loop in this process, as the same bytes that the bus would carry."""

from hwsim.instrument.fringe import begin_frame, obey
from hwsim.instrument.state import Instrument, Rings
from hwsim.links.codec import Codec, Reply, read, size_of_copy, write
from pff.compiled.jit import entry
from pff.compiled.vectors import store, vec
from pff.core.intake.frames import Heard
from pff.realtime.timed_cycle import Loop, finish, respond, take


@entry
def play_directly(instrument: Instrument, rings: Rings, codec: Codec, loop: Loop, end: int) -> None:
    while instrument.played < end:
        arrival = instrument.played + instrument.latency + instrument.turnaround
        now_ns = int(instrument.played * instrument.period_ns)
        begin_frame(instrument, rings)
        while instrument.sent < instrument.posted:
            post = rings.posts[instrument.sent & (len(rings.posts) - 1)]
            if post.due >= instrument.played:
                break
            form = write(codec, rings, post)
            for copy in range(post.copies):
                if take(loop, form.packet, size_of_copy(form, post, copy), now_ns) == Heard.FRAME:
                    respond(loop)
                    state = loop.cycle.state
                    if read(codec, state.out, state.out_size) == Reply.COMMAND:
                        store(codec.command.solved_m, vec(state.command.baseline_m))
                        obey(instrument, rings, codec.command, arrival)
                    else:
                        instrument.malformed += 1
                    finish(loop, now_ns)
            instrument.sent += 1
