"""Synthetic tables whose rows depend on each other. Column `truth` holds `y` before its holes."""

import numpy as np
import pandas as pd


def hidden(frame, share, generator):
    return frame.assign(truth=frame.y, y=frame.y.mask(generator.random(len(frame)) < share))


def clusters(groups=20, size=6, holes=0.15, seed=0):
    generator = np.random.default_rng(seed)
    school = np.repeat(np.arange(groups), size)
    x, (level, slope) = generator.normal(size=len(school)), generator.normal(size=(2, groups))
    y = 20 + 2 * x + 3 * level[school] + slope[school] * x + generator.normal(size=len(school))
    return hidden(pd.DataFrame({"school": [f"s{own}" for own in school], "x": x, "y": y}), holes, generator)


def autoregression(generator, shape, rho):
    """Stationary along the last axis, with innovations of variance 1."""
    errors = generator.normal(size=shape)
    errors[..., 0] /= np.sqrt(1 - rho**2)
    for step in range(1, errors.shape[-1]):
        errors[..., step] += rho * errors[..., step - 1]
    return errors


def panel(units=10, periods=12, holes=0.15, rho=0.8, seed=0):
    generator = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * periods), periods)
    x = generator.normal(size=len(t))
    y = 50 + 2 * x + 4 * generator.normal(size=units)[unit] + autoregression(generator, (units, periods), rho).ravel()
    return hidden(pd.DataFrame({"unit": [f"u{own}" for own in unit], "t": t, "x": x, "y": y}), holes, generator)
