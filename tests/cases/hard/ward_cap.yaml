# The least distancing, at a quadratic cost, that keeps a city of two million within its 4,000 ward beds.
time: {end: 330, unit: days}
parameters: {N: 2e6, beta: 0.36, gamma: 0.15, admitted: 0.025, discharge: 1/9, beds: 4000}
initial: {S: N - 400, I: 400, H: 0}
controls: {u: [0, 0.75]}
flows:
  S -> I: beta * (1 - u) * S * I / N
  I -> H: admitted * gamma * I
  I ->: (1 - admitted) * gamma * I
  H ->: discharge * H
cost: u^2
constraints:
  wards: H <= beds
