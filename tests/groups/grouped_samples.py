"""One model with every kind of entry, and the same written out in NumPy."""

import numpy as np

from hmpmas.problem.loader import load_text

EVERYTHING = """
time: {end: 10}
groups:
  age: [young, adult, old]
  place: 4
indices: {a: age, b: age, r: place, s: place}
parameters:
  N[a]: {old: 3, young: 1, adult: 2}
  C[a, b]: [[3, 1, 0.5], [2, 4, 1], [0.1, 0.7, beta]]
  M[r, s]: 1 / (1 + abs(r - s)) + r / 10
  M[r, r]: 0
  w[r]: r / size(place)
  w[2]: 0.9
  beta: 0.3
  scale: 1 / spectral_radius(C[a, b])
  last: 4
initial:
  S[a, r]: N[a] * w[r] - I[a, r]
  I[a, r]: 0.01 * r
  I[old, 1]: 0.2
  E[r]: 0.1
  D: 0
controls:
  u[r]: [0, 1]
  u[last]: [0, 0.5]
  v: [0, 2]
definitions:
  force[a, r]: scale * sum(C[a, b] * (I[b, r] + M[r, s] * I[b, s]) / N[b])
  total: sum(I)
flows:
  S[a, r] -> I[a, r]: beta * (1 - u[r]) * S[a, r] * force[a, r]
  S[old, r] -> I[old, r]: S[old, r] * tanh(force[old, r])
  S[a, r] -> S[a+1, r]: 0.05 * S[a, r] / N[a+1]
  I[a, r] -> I[a, s]: M[r, s] * I[a, r] * v / 10
  I[a, r] -> D: 0.02 * a * I[a, r]
  E[r] -> E[r+1]: 2 * E[r]
  E[last] ->: E[last]^2
  -> E[1]: total
dynamics:
  E[r]: 0.1 * (E[r-1] - E[r]) * logistic(t - r)
  E[3]: -atan(E[1])
cost: sum(w[r] * u[r]^2) + v^2 + max(sum(I[a, r] / N[a]) / w[r] * r) + sum(S[a, r] * I[a, r])^2 / 50
terminal_cost: sum(E) + D
constraints:
  beds[r]: sum(I[a, r]) <= 2 * w[r]
  effort: sum(u[r] * E[r]) <= 5
  budget[r]: integral(u[r] * v) <= r
"""


def everything(overrides=None):
    return load_text(EVERYTHING, "everything", overrides)


def by_numpy(t, x, u, beta=0.3):
    """The rates and the cost."""
    S, I, E, D = x[:12].reshape(3, 4), x[12:24].reshape(3, 4), x[24:28], x[28]  # noqa: E741
    (*u, v), r, N = u, np.arange(1, 5), np.array([1.0, 2, 3])
    u, C = np.array(u), np.array([[3, 1, 0.5], [2, 4, 1], [0.1, 0.7, beta]])
    M = (1 / (1 + abs(r[:, None] - r)) + r[:, None] / 10) * (1 - np.eye(4))
    w = np.array([0.25, 0.9, 0.75, 1])
    force = (C / N) @ (4 * I + I @ M.T) / abs(np.linalg.eigvals(C)).max()
    infected = beta * (1 - u) * S * force
    infected[2] = S[2] * np.tanh(force[2])
    aged, dying = 0.05 * S[:2] / N[1:, None], 0.02 * np.arange(1, 4)[:, None] * I
    dS, dI = -infected, infected - dying + v / 10 * (I @ M - I * M.sum(axis=1))
    dS[:2] -= aged
    dS[1:] += aged
    dE = 0.1 * (np.append(0, E[:-1]) - E) / (1 + np.exp(r - t))
    dE[2] = -np.arctan(E[0])
    dE += np.append(I.sum(), 2 * E[:-1]) - np.append(2 * E[:-1], E[-1] ** 2)
    cost = w @ u**2 + v**2 + ((I / N[:, None]).sum(axis=0) / w * r).max() + (S * I).sum() ** 2 / 50
    return np.concatenate([dS.ravel(), dI.ravel(), dE, [dying.sum() + 0 * D]]), cost
