# Only the daily supply limits the vaccination rate, and each dose has a price: when should the campaign stop?
time: {end: 160, unit: days}
parameters: {beta: 0.38, sigma: 0.25, gamma: 0.16, supply: 0.005, dose: 2.5}
initial: {S: 0.997, E: 0.002, I: 0.001}
controls: {v: [0, inf]}
flows:
  S -> E: beta * S * I
  E -> I: sigma * E
  I ->: gamma * I
  S ->: v * S
cost: I + dose * v * S
constraints:
  daily_doses: v * S <= supply
