# Balance a linearised pole on a cart, whose lean would grow by e^35 if left alone, at a quadratic cost.
time: {end: 10, unit: seconds}
initial: {lean: 0.1, spin: 0, place: -0.5, speed: 0}
controls: {push: [-inf, inf]}
dynamics: {lean: spin, spin: 12.25 * lean - 1.25 * push, place: speed, speed: push}
cost: 10 * lean^2 + place^2 + 0.1 * push^2
terminal_cost: 5 * (place^2 + speed^2)
