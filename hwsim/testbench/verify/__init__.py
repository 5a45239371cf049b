"""Check someone else's instrument or flight software against the protocol.

`capture` talks to the peer. Every check is a pure function of what was captured.
"""
