"""How the instrument is joined to flight software and played to it: in this process, or over the bus."""
