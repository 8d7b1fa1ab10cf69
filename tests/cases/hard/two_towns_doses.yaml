# Two linked towns share 2,500 doses a day: how should they be split?
time: {end: 150, unit: days}
parameters: {N1: 6e5, N2: 2.5e5, gamma: 1/6, supply: 2500, haste: 2e7}
initial: {S1: N1 - 60, I1: 60, S2: N2 - 5, I2: 5}
controls: {v1: [0, 0.03], v2: [0, 0.03]}
flows:
  S1 -> I1: (0.27 * I1 / N1 + 0.02 * I2 / N2) * S1
  S2 -> I2: (0.04 * I1 / N1 + 0.3 * I2 / N2) * S2
  I1 ->: gamma * I1
  I2 ->: gamma * I2
  S1 ->: v1 * S1
  S2 ->: v2 * S2
cost: I1 + 2 * I2 + haste * (v1^2 + v2^2)
constraints:
  daily_doses: v1 * S1 + v2 * S2 <= supply
