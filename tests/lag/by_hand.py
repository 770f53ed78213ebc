"""The estimators derived again in NumPy, on raw columns, sharing no code with the package.

Derivatives are by the complex step, which is exact to rounding.
"""

import numpy as np


def pairs(visits, outcome="minutes", moderator=None):
    """The arrays of `SMALL` at lag 1."""
    later = visits.groupby("day").shift(-1)
    keep = later["k"].notna()
    now, later = visits[keep], later[keep]
    one = np.ones(len(now))
    g = np.column_stack([one, now.age, now.hcc, later.age, later.hcc])
    f = one[:, None] if moderator is None else np.column_stack([one, later[moderator]])
    if moderator not in (None, "age", "hcc"):
        g = np.column_stack([g, later[moderator]])
    unit = np.unique(now.day, return_inverse=True)[1]
    a, y = now.vertical.to_numpy(float), later[outcome].to_numpy(float)
    return {"a": a, "y": y, "g": g, "f": f, "unit": unit, "now": now, "later": later}


def expit(x):
    return 1 / (1 + np.exp(-x))


def solve(rows, start, unit):
    """θ and its sandwich errors, where `rows(theta)` gives pairs × equations."""

    def jacobian(theta):
        steps = 1e-30j * np.eye(len(theta))
        return np.column_stack([rows(theta + step).sum(axis=0).imag / 1e-30 for step in steps])

    theta = np.array(start, float)
    for _ in range(40):
        step = np.linalg.solve(jacobian(theta), rows(theta).sum(axis=0))
        theta -= step
        if np.abs(step).max() < 1e-9:
            break
    else:
        raise AssertionError("the reference did not converge")
    sums = np.zeros((unit.max() + 1, len(theta)))
    np.add.at(sums, unit, rows(theta))
    return theta, np.linalg.norm(np.linalg.solve(jacobian(theta), sums.T), axis=1)


def binary(x, a, unit, mean=expit, keep=1.0):
    start = np.r_[-1.0, np.zeros(x.shape[1] - 1)]
    return solve(lambda b: x * (keep * (a - mean(x @ b)))[:, None], start, unit)[0]


def weighted(d, *, extra=None, mean=expit, trim=None, log=False, confounding=0.0):
    """β and its errors. `extra` columns join the baseline only."""
    a, g, f, unit = d["a"], d["g"], d["f"], d["unit"]
    n_f, n_g = f.shape[1], g.shape[1]
    eta = binary(g, a, unit, mean)
    keep = 1.0 if trim is None else (trim[0] <= mean(g @ eta)) & (mean(g @ eta) <= trim[1])
    xi = binary(f, a, unit, mean, keep)

    def parts(theta):
        q, p = mean(f @ theta[:n_f]), mean(g @ theta[n_f : n_f + n_g])
        x = np.column_stack([g, *([] if extra is None else [extra]), a[:, None] * f])
        return q, p, x, keep * (a * q / p + (1 - a) * (1 - q) / (1 - p))

    def rows(theta):
        q, p, x, w = parts(theta)
        index, y = x @ theta[n_f + n_g :], d["y"] - confounding * (a - p)
        residual = np.exp(-a * (f @ theta[-n_f:])) * (y - np.exp(index)) if log else y - index
        blocks = f * (keep * (a - q))[:, None], g * (a - p)[:, None], x * (w * residual)[:, None]
        return np.hstack(blocks)

    _, _, x, w = parts(np.r_[xi, eta])
    target = np.full(len(a), np.log(d["y"].mean())) if log else d["y"]
    start = np.linalg.lstsq(x * np.sqrt(w)[:, None], target * np.sqrt(w))[0]
    theta, errors = solve(rows, np.r_[xi, eta, start], unit)
    return theta[-n_f:], errors[-n_f:]


def overlap(d, v=None):
    """The overlap estimator, or with variance columns `v` the efficient one."""
    a, y, g, f, unit = d["a"], d["y"], d["g"], d["f"], d["unit"]
    n_f, n_g = f.shape[1], g.shape[1]
    beta = slice(2 * n_g + n_f, 2 * n_g + 2 * n_f)

    def rows(theta):
        p = expit(g @ theta[:n_g])
        baseline = np.column_stack([g, p[:, None] * f])
        e = y - baseline @ theta[n_g : beta.start] - a * (f @ theta[beta])
        shared = [g * (a - p)[:, None], baseline * e[:, None]]
        if len(theta) == beta.stop:
            return np.hstack([*shared, f * (a * e)[:, None]])
        v0, v1 = (np.exp(v @ gamma) for gamma in np.split(theta[beta.stop :], 2))
        score = f * ((a - p) * e / ((1 - p) * v1 + p * v0))[:, None]
        arms = [v * (arm * (e**2 / own - 1))[:, None] for arm, own in ((1 - a, v0), (a, v1))]
        return np.hstack([*shared, score, *arms])

    eta = binary(g, a, unit)
    x = np.column_stack([g, expit(g @ eta)[:, None] * f, a[:, None] * f])
    start = np.r_[eta, np.linalg.lstsq(x, y)[0]]
    if v is not None:
        gamma = np.r_[np.log(np.mean((y - x @ start[n_g:]) ** 2)), np.zeros(v.shape[1] - 1)]
        start = np.r_[start, gamma, gamma]
    theta, errors = solve(rows, start, unit)
    return theta[beta], errors[beta]
