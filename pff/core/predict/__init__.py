"""From the estimate of the delay to the delay line's setpoint."""
