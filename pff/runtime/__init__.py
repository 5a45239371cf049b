"""The running program around the loop: its threads, control, telemetry and the service manager."""
