import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# LightGBM's threads spin while they wait for each other, which is long when the tests keep every core busy.
os.environ.setdefault("OMP_NUM_THREADS", "1")
