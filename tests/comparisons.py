"""Tables of several instruments with a known truth."""

import numpy as np
import pandas as pd

PELLET_MEANS = np.array([4.397, 4.370, 4.436])
PELLET_MOMENTS = np.array(
    [[0.04391, 0.03449, 0.03933], [0.03449, 0.04013, 0.03483], [0.03933, 0.03483, 0.06442]]
)


def with_moments(n, mean, s, names):
    """A table that has exactly these means and covariances (dividing by n)."""
    noise = np.random.default_rng(0).normal(size=(n, len(mean)))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(n)
    return pd.DataFrame(mean + white @ np.linalg.cholesky(s).T, columns=list(names))


def pellets():
    """Giménez and Bolfarine's 43 fuel pellets, of which the paper gives only the moments."""
    return with_moments(43, PELLET_MEANS, PELLET_MOMENTS, "ABC")


def wide(offsets=(0, 0, 3), gains=(1.19, 1, 1), sds=(0.2, 0.2, 0.2, 0.2), n=40):
    """Instruments B, C, D whose moments are exactly the model's, around a true 50 ± 20."""
    loading = np.r_[1, gains]
    s = 400 * np.outer(loading, loading) + np.diag(np.square(sds))
    return with_moments(n, np.r_[0, offsets] + 50 * loading, s, ["reference", *"BCD"][: len(sds)])
