# Hold down a state that would grow by e^24 if left alone, at a quadratic cost.
time: {end: 30}
initial: {x: 1.5}
controls: {u: [-inf, inf]}
dynamics: {x: 0.8 * x + u}
cost: x^2 + 2 * u^2
