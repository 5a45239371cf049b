"""When each sample was taken: the sensors' streams and their clocks."""
