# Distancing in six regions that are linked by commuters, under one cap on all their cases.
# The numbers are made up. For a list of links, write `commuters[r, s]: {file: links.csv, keys: [from, to]}`.
time: {end: 150, unit: days, date: 2030-01-01}

groups: {region: [capital, suburbs, port, valley, hills, island]}
indices: {r: region, s: region}

parameters:
  N[r]: [1.8e6, 1.2e6, 0.7e6, 0.5e6, 0.3e6, 0.1e6]
  # Thousands who live in the row's region and work in the column's.
  commuters[r, s]:
    - [820, 70, 10, 0, 0, 0]
    - [230, 340, 15, 15, 0, 0]
    - [20, 10, 315, 0, 0, 5]
    - [15, 25, 0, 200, 10, 0]
    - [0, 0, 0, 25, 125, 0]
    - [0, 0, 4, 0, 0, 46]
  workers[r]: sum(commuters[r, s])
  mixing[r, s]: commuters[r, s] / workers[r]
  beta[r]: 0.3
  beta[capital]: 0.38
  seed[r]: 1e-5
  seed[port]: 5e-3
  gamma: 1/6
  cap: 0.04

initial:
  S[r]: (1 - seed[r]) * N[r]
  I[r]: seed[r] * N[r]
  R[r]: 0

controls:
  u[r]: [0, 0.7]

flows:
  S[r] -> I[r]: beta[r] * (1 - u[r]) * S[r] * sum(mixing[r, s] * I[s] / N[s])
  I[r] -> R[r]: gamma * I[r]

cost: sum(N[r] * u[r]^2) / sum(N)

constraints:
  beds: sum(I) <= cap * sum(N)
