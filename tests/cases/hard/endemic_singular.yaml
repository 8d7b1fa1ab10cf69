# Treatment at a linear cost against an endemic infection whose harm is quadratic: full effort, a singular arc, then none.
time: {end: 100, unit: days}
parameters: {beta: 0.5, gamma: 0.2, harm: 5}
initial: {I: 0.55}
controls: {u: [0, 0.4]}
dynamics: {I: beta * (1 - I) * I - (gamma + u) * I}
cost: harm * I^2 + u
