# Which age group gets a limited daily supply of vaccine first, so that the fewest die.
# The numbers are made up. For tables of your own, write `C[a, b]: {file: contacts.csv}`.
time: {end: 150, unit: days}

groups: {age: [children, young, middle, older, oldest]}
indices: {a: age, b: age}

parameters:
  N[a]: {children: 2.1e6, young: 2.6e6, middle: 2.8e6, older: 1.7e6, oldest: 0.8e6}
  # The people of each column's age whom a person of the row's age meets in a day.
  C[a, b]:
    - [7.5, 2.6, 2.4, 0.6, 0.2]
    - [2.1, 7.0, 3.4, 1.0, 0.3]
    - [1.8, 3.2, 5.2, 1.3, 0.5]
    - [0.7, 1.5, 2.1, 2.6, 0.6]
    - [0.5, 1.0, 1.8, 1.3, 1.4]
  fatality[a]: [2e-5, 3e-4, 2e-3, 1.2e-2, 7e-2]
  R0: 1.5
  gamma: 1/6
  beta: R0 * gamma / spectral_radius(C[a, b])
  supply: 40000

initial:
  S[a]: 0.998 * N[a]
  I[a]: 0.002 * N[a]
  R[a]: 0

controls:
  v[a]: [0, 0.04]

flows:
  S[a] -> I[a]: beta * S[a] * sum(C[a, b] * I[b] / N[b])
  I[a] -> R[a]: gamma * I[a]
  S[a] -> R[a]: v[a] * S[a]

cost: sum(fatality[a] * gamma * I[a])

constraints:
  doses: sum(v[a] * S[a]) <= supply
