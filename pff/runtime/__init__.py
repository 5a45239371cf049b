"""What turns the cycle into a running loop: schedule, drivers, sockets and services."""
