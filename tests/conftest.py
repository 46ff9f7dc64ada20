import os

import torch
from hypothesis import settings

# The matrices are small and the tests run side by side, so more threads only fight.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
