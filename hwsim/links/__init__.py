"""The ways in which the instrument is joined to flight software: in this process, or over the bus."""
