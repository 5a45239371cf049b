"""The cycle on a clock: its schedule, deadline monitor, journal and drivers."""
