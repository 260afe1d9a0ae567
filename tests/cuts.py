import numpy as np

from dms.cuts import Cuts


def cuts_of(use, room, step=None):
    """Each of a constraint of its own; at one step, unless `step` says otherwise."""
    count = len(room)
    step = np.zeros(count, int) if step is None else np.array(step)
    return Cuts(step, np.array(use, np.float32), np.array(room, float), np.full(count, 0.02), np.arange(count))
