"""An American put in the Black-Scholes model, as an obstacle problem (Brennan and Schwartz, 1977).

Each implicit time step is a complementarity problem: the value is at least the payoff, and obeys
the Black-Scholes equation wherever it is more. Each solve starts from the one before.
"""

import numpy as np
import scipy.sparse as sp
from support import pictures

import vicvx

strike, rate, volatility, years, steps = 40.0, 0.06, 0.2, 1.0, 100

prices = np.linspace(0, 100, 501)
index, dt = np.arange(prices.size), years / steps
diffusion, drift = (volatility * index) ** 2 / 2, rate * index / 2
bands = [(drift - diffusion)[1:], 2 * diffusion + rate, -(drift + diffusion)[:-1]]
M = sp.eye_array(prices.size) + dt * sp.diags_array(bands, offsets=[-1, 0, 1])

payoff = np.maximum(strike - prices, 0)
X = vicvx.Box(payoff, np.inf)
value, result, boundary = payoff, None, []
for _ in range(steps):
    result = vicvx.solve(lambda v, later=value: M @ v - later, X, result, jac=M, tol=1e-9)
    value = result.x
    boundary.append(prices[(value <= payoff + 1e-9) & (payoff > 0)].max())

for price in (36, 40, 44):
    print(f"share at {price}: the put is worth {np.interp(price, prices, value):.3f}")
print(f"with a year to go, exercise when the share is below {boundary[-1]:.1f}")


def paint(ax):
    to_go = dt * np.arange(steps + 1)
    ax.fill_between(to_go, 30, [strike, *boundary], alpha=0.25)
    ax.plot(to_go, [strike, *boundary])
    ax.text(0.25, 31.5, "exercise")
    ax.text(0.6, 37.5, "hold")
    ax.set(xlabel="years to expiry", ylabel="share price", xlim=(0, years), ylim=(30, 41))
    ax.set_title("Exercise boundary of an American put with strike 40")


if __name__ == "__main__":
    pictures.draw(pictures.parser(__doc__).parse_args().plot, paint)
