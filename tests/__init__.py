import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the other worker's core
