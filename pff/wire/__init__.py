"""The packets of the bus, as typed Python objects and as a compiled codec."""
