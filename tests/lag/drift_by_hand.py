"""The drift estimate from its definition, with plain loops, SciPy and statsmodels."""

import numpy as np
import statsmodels.api as sm
from scipy import linalg, optimize
from scipy.special import log_ndtr

TYPICAL = np.log([0.3, 0.03, 0.3, 7])


def estimate(a, x, y, lag):
    """β for the baseline "x", and (τ, ω, σ, h). Arrays are panels × jobs, with NaN for no value."""
    followed = np.isfinite(a) & np.isfinite(x)
    v = np.where(followed, x - x[followed].mean(), 0)
    means = [running_mean(v, followed, kept) for kept in (2**-0.25, 1)]
    last = previous(a, np.nan)
    columns = [np.ones_like(x), x, *means, previous(v, 0), np.nan_to_num(last), np.isnan(last)]
    r = np.where(followed[..., None], np.stack(columns, axis=-1), 0)

    def loss(theta):
        eta, t = theta[:-4], theta[-4:]
        penalty = np.sum(((t - TYPICAL) / 1.5) ** 2) / 2 + np.mean((r @ eta)[followed] ** 2) / 18
        return penalty - follow(r @ eta, t, a, followed)[0]

    start = np.append(np.zeros(r.shape[-1]), TYPICAL)
    theta = optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-5}).x
    _, level, drift = follow(r @ theta[:-4], theta[-4:], a, followed)

    later = np.pad(y, [(0, 0), (0, lag)], constant_values=np.nan)[:, lag:]
    pairs = followed & np.isfinite(later)
    n = np.maximum(followed.cumsum(axis=1), 1)
    rate = np.where(followed, a, 0).cumsum(axis=1) / n
    added = [*means, level, drift, (level + drift) ** 2, rate, 1 / n, rate / n]
    g = sm.add_constant(x[pairs])
    p = sm.Logit(a[pairs], g).fit(disp=0).predict()
    design = np.column_stack([g, *(each[pairs] for each in added), p, a[pairs]])
    return linalg.lstsq(design, later[pairs])[0][-1], np.exp(theta[-4:]) + np.array([0, 0, 0, 1])


def previous(values, first):
    return np.pad(values, [(0, 0), (1, 0)], constant_values=first)[:, :-1]


def running_mean(v, followed, kept):
    steps = np.subtract.outer(np.arange(v.shape[1]), np.arange(v.shape[1]))
    weights = np.where(steps > 0, kept ** np.abs(steps), 0)
    return v @ weights.T / (1 + followed @ weights.T)


def follow(index, t, a, followed):
    """As a Kalman filter in matrices, which the package's own code is not."""
    tau, omega, sigma, beyond_one = np.exp(t)
    rho = 2 ** (-1 / (1 + beyond_one))
    moves, noise = np.array([1, rho]), np.diag([omega**2, (1 - rho**2) * sigma**2])
    mean, covariance = np.zeros((len(a), 2)), np.tile(np.diag([tau**2, sigma**2]), (len(a), 1, 1))
    total, means = 0.0, []
    for k in range(a.shape[1]):
        seen, sign = followed[:, k], 2 * np.nan_to_num(a[:, k]) - 1
        gain = covariance.sum(axis=2)
        variance = 1 + gain.sum(axis=1)
        z = sign * (index[:, k] + mean.sum(axis=1)) / np.sqrt(variance)
        total += log_ndtr(z)[seen].sum()
        ratio = seen * np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        mean = mean + gain * (sign * ratio / np.sqrt(variance))[:, None]
        bend = ratio * (ratio + z) / variance
        covariance = covariance - gain[:, :, None] * gain[:, None] * bend[:, None, None]
        means.append(mean)
        mean, covariance = mean * moves, covariance * np.outer(moves, moves) + noise
    return total, *np.transpose(means, (2, 1, 0))
