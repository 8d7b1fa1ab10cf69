# Make prevalence follow a planned decline that treatment can follow exactly, so that the best cost is 0.
time: {end: 60, unit: days}
parameters: {beta: 0.3, gamma: 0.1}
initial: {I: 0.2}
controls: {u: [0, 0.5]}
dynamics: {I: beta * (1 - I) * I - (gamma + u) * I}
cost: (I - 0.2 * exp(-t / 25))^2
