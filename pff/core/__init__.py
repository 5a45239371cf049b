"""Compiled mathematics. Nothing here does I/O or reads a clock."""

# Raise this with any change to the commands that the cycle gives for the same packets, since a recording
# replays to the bit only through its own revision. Then run: python -m tests.pff.recording.sample
REVISION = 4
