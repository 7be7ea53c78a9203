"""An exchange economy with three equilibria, of which the middle one is unstable.

Two traders each own mostly the good that they like best, and can hardly substitute one good for the
other. A higher price then makes its owner so much richer that the demand for the good may rise.
"""

import cvxpy as cp
import numpy as np
from support import pictures

import vicvx

owned, liking = np.array([[10.0, 1], [1, 10.02]]), np.array([[3.0, 1], [1, 3]])
SUBSTITUTION = 0.2

price = cp.Variable(name="price of the first good", bounds=[0.01, 0.99])
prices = cp.hstack([price, 1 - price])
bundles = [cp.Variable(2, name=f"bundle {i}") for i in range(2)]
traders = [
    vicvx.Player(
        x,
        cp.Maximize(-weights @ (x / weights) ** (1 - 1 / SUBSTITUTION)),
        [prices @ x <= prices @ goods],
    )
    for x, weights, goods in zip(bundles, liking, owned, strict=True)
]
market = vicvx.Condition(price, owned[:, 0].sum() - sum(bundles)[0])
economy = vicvx.Equilibrium([market, *traders])


def excess_demand(first):
    """For the first good, from the traders' demands in closed form."""
    both = np.array([first, 1 - first])
    shape = liking * both**-SUBSTITUTION
    return (owned @ both / (shape @ both)) @ shape[:, 0] - owned[:, 0].sum()


def paint(axis, found):
    grid = np.linspace(0.17, 0.9, 200)
    axis.axhline(0, color="k", linewidth=0.5)
    axis.plot(grid, [*map(excess_demand, grid)])
    axis.plot(found, np.zeros(len(found)), "o", label="found")
    axis.set(xlabel="price of the first good", ylabel="excess demand for it")
    axis.legend()


if __name__ == "__main__":
    options = pictures.parser(__doc__).parse_args()
    results = sorted(economy.find_solutions(count=3), key=lambda result: float(result.x[0]))
    print("price   the first trader's bundle")
    for result in results:
        print(f"{result.x[0]:.4f}  {result.x[1].round(3)}")
    found = [float(result.x[0]) for result in results]
    pictures.draw(options.plot, paint, found)
