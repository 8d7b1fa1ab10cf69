# How to spray a pest that regrows, with a poison that does nothing below a threshold.
time: {end: 120, unit: days}
parameters: {r: 0.1, kill: 1, floor: 0.4, price: 1}
initial: {M: 0.3, C: 0}
controls: {u: [0, 0.5]}
dynamics:
  M: r * M * (1 - M) + 0.005 - kill * max(C - floor, 0) * M
  C: u - 0.3 * C
cost: M + price * u
