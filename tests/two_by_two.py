"""Meta-analyses of 2 x 2 tables, and the pooling of docs/method/pooling.md written out for them.

Counts are (2 arms, replicates, sites), so that thousands of replicates take a second. This shares
no code with the package, which the tests compare it with.
"""

import numpy as np
import pandas as pd
from scipy import special, stats


def simulate(rng, replicates, sites, size, risk, treated, effect=0.0, tau=0.0, split=0.0):
    """Return the events and the patients. A share `treated` of a site's `size` is in arm 1.

    The sites' control log odds have the standard deviation 0.3. A site's departure from the mean
    `effect` moves arm 1, or if `split` is 0.5, both arms by half.
    """
    shape = replicates, sites
    patients = np.round(size * np.array([1 - treated, treated])[:, None, None] * np.ones(shape))
    control = rng.normal(special.logit(risk), 0.3, shape)
    departure = rng.normal(0, tau, shape)
    log_odds = control + np.array([-split * departure, effect + (1 - split) * departure])
    return rng.binomial(patients.astype(int), special.expit(log_odds)), patients


def as_table(events, patients):
    """Return one replicate's (2, sites) counts as a frame with a row for each arm of each trial."""
    arm, trial = np.indices(events.shape).reshape(2, -1)
    no = (patients - events).ravel().astype(int)
    return pd.DataFrame({"trial": trial, "arm": arm, "yes": events.ravel(), "no": no})


def _reml_step(z, v, used, tau2):
    w = used / (v + tau2)
    mean = _sum(w * z) / _sum(w)
    return np.maximum(_sum(w**2 * ((z - mean) ** 2 - v)) / _sum(w**2) + 1 / _sum(w), 0)


def _sum(values):
    return values.sum(axis=-1, keepdims=True)


def working_values(events, patients, steps=60):
    """Return z, its variance, its effective events, the sites that have events, and tau2."""
    used = events.sum(axis=0) > 0
    y = np.where(used, events, 1)
    level = special.logit(y.sum(axis=0) / patients.sum(axis=0))
    slope, of_mean, tau2 = np.zeros(used.shape), 0.0, np.full((len(used), 1), 0.5)
    for _ in range(steps):
        p = special.expit([level, level + slope])
        w, residual = patients * p * (1 - p), y - patients * p
        total, v = w.sum(axis=0), np.sum(1 / w, axis=0)
        x = np.array([-w[1], w[0]]) / total
        firth = w * (1 - 2 * p) * (1 / total + x**2 * of_mean) / 2
        z = slope + v * np.sum(x * (residual + firth), axis=0)
        tau2 = (tau2 + _reml_step(z, v, used, tau2)) / 2
        weight, pull = used / (v + tau2), v / (v + tau2)
        of_mean = pull**2 / _sum(weight)
        step = z - pull * (z - _sum(weight * z) / _sum(weight)) - slope
        level_step = residual.sum(axis=0) / total + x[0] * step
        length = 0.6 / np.maximum(np.maximum(abs(level_step), abs(level_step + step)), 1)
        level, slope = level + length * level_step, slope + length * step
    return z, v, v**2 / np.sum((1 - 2 * p) ** 2 / w**3, axis=0), used, tau2


def pooled(events, patients):
    """Return, by method, each replicate's estimate and half the width of its 95% interval."""
    z, v, effective, used, tau2 = working_values(events, patients)
    k, w = _sum(used), used / (v + tau2)
    share = w / _sum(w)
    mean = _sum(share * z)
    all_events = _sum(share**2 * v) ** 2 / _sum(share**4 * v**2 / effective)
    factor = np.maximum(_sum(w * (z - mean) ** 2) / (k - 1), 10 / (10 + all_events))
    shown = tau2**3 / (tau2**2 + 2 / _sum(w**2))
    shift = _sum(share * np.sqrt(v / effective) * shown / (v + shown))
    reach = stats.t.ppf(0.975, k - 1) * np.sqrt(factor / _sum(w) + shift**2)
    precision = _sum(used / v)
    unguarded = stats.t.ppf(0.975, k - 1) * np.sqrt(_sum(share * (z - mean) ** 2) / (k - 1))
    return {
        "random": (mean[:, 0], reach[:, 0]),
        "plain Knapp-Hartung": (mean[:, 0], unguarded[:, 0]),
        "fixed": ((_sum(used * z / v) / precision)[:, 0], 1.96 / np.sqrt(precision[:, 0])),
    }


def mantel_haenszel(events, patients):
    """Return the same, with the variance of Robins, Breslow and Greenland (1986)."""
    (c, a), (d, b), n = events, patients - events, patients.sum(axis=0)
    r, s, p, q = a * d / n, b * c / n, (a + d) / n, (b + c) / n
    up, down = r.sum(axis=1), s.sum(axis=1)
    with np.errstate(all="ignore"):
        variance = np.sum(p * r, axis=1) / up**2 + np.sum(q * s, axis=1) / down**2
        variance += np.sum(p * s + q * r, axis=1) / (up * down)
        return np.log(up / down), 1.96 * np.sqrt(variance / 2)
