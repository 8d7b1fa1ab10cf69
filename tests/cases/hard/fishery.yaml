# The most profitable fishing effort: none until the stock has grown, a singular arc that holds it, then all there is.
time: {end: 20, unit: years}
parameters: {r: 0.6, price: 5, wage: 1}
initial: {x: 0.15}
controls: {effort: [0, 0.9]}
dynamics: {x: r * x * (1 - x) - effort * x}
cost: (wage - price * x) * effort
