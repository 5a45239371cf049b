"""Ways to look into a recording, and to change one."""

from pff.recording import topics
from pff.recording.reader import Recording
from pff.recording.scanner import scan
from pff.recording.writer import Log


def accounted(*paths):
    """The cycles that replay to the bit, and how many the files mark as lost."""
    cycles, lost = [], 0
    for recording in map(Recording, paths):
        for block, replayed in recording.replays():
            assert replayed.identical.all()
            cycles += block.commands["cycle"].tolist()
        assert not recording.damaged
        lost += sum(loss.commands for loss in recording.losses)
    return cycles, lost


def chunks(path):
    """The messages of each chunk, of a file that is closed and sound."""
    found = list(scan(path))
    assert all(isinstance(chunk, list) for chunk in found)
    return found


def rewrite(path, change):
    """A copy with valid checksums, whose messages have gone through `change`."""
    (header,), *rest = ([m._replace(data=change(m.topic, m.data)) for m in chunk] for chunk in chunks(path))
    log = Log(path.with_name("changed.mcap"), topics.STANDING, header, overwrite=True)
    for chunk in rest:
        log.append(chunk)
    log.finish()
    log.close()
    return log.path
