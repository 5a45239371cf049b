"""The simulated instrument: motion, sensors, faults and the delay line. It never uses the loop's solver."""
