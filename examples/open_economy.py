"""A small open economy, calibrated to a year's accounts and then given a tariff on machines.

Two sectors make goods from labour and capital. Each sells at home or abroad, and buyers mix home
goods with imports, both with a constant elasticity. World prices are one. Households own the
factors and get the tariff's revenue. The accounts are invented.
"""

import cvxpy as cp
import numpy as np
from support import pictures

import vicvx

GOODS = "food", "machines"
paid = np.array([[30.0, 25], [10, 35]])  # to labour and to capital, by each sector
exported, imported = np.array([16.0, 9]), np.array([5.0, 20])
SUBSTITUTION, TRANSFORMATION = 2.5, 1.5  # the elasticities of imports and of exports

# Calibration: with all prices at one, the accounts give every share.
made, endowment = paid.sum(axis=0), paid.sum(axis=1)
bought = made - exported + imported
factor_share, budget_share = paid / made, bought / bought.sum()
export_share, import_share = exported / made, imported / bought

tariff = cp.Parameter(2, value=np.zeros(2))
factor_price, output, consumption = (cp.Variable(2, name=n) for n in ("w", "output", "consumption"))
producer_price, home_price, buyer_price = (cp.Variable(2, name=n) for n in ("pz", "pd", "pq"))
exchange_rate, income = cp.Variable(name="exchange_rate"), cp.Variable(name="income")


def price_index(share, foreign, home, power):
    return (cp.multiply(share, foreign**power) + cp.multiply(1 - share, home**power)) ** (1 / power)


def supply(share, price):
    return cp.multiply(cp.multiply(share, output), (price / producer_price) ** TRANSFORMATION)


def demand(share, price):
    return cp.multiply(cp.multiply(share, consumption), (buyer_price / price) ** SUBSTITUTION)


import_price = exchange_rate * (1 + tariff)
exports, imports = supply(export_share, exchange_rate), demand(import_share, import_price)
equations = [
    producer_price - cp.exp(cp.log(factor_price) @ factor_share),  # no profits
    producer_price - price_index(export_share, exchange_rate, home_price, 1 + TRANSFORMATION),
    buyer_price - price_index(import_share, import_price, home_price, 1 - SUBSTITUTION),
    supply(1 - export_share, home_price) - demand(1 - import_share, home_price),
    endowment - factor_share @ cp.multiply(producer_price, output) / factor_price,
    cp.multiply(buyer_price, consumption) - budget_share * income,
    income - factor_price @ endowment - exchange_rate * (tariff @ imports),
    factor_price[0] - 1,  # the numeraire; it replaces the balance of trade, which the rest implies
]
prices = [factor_price, producer_price, home_price, buyer_price, exchange_rate]
economy = vicvx.Equilibrium([vicvx.Condition([*prices, output, consumption, income], equations)])
accounts = dict.fromkeys(prices, 1) | {output: made, consumption: bought, income: bought.sum()}


def paint(axes, rates, outputs, trade, welfare):
    for axis, values, title in zip(
        axes, (outputs, trade, welfare), ("output", "imports", "welfare"), strict=True
    ):
        axis.plot(100 * rates, 100 * (values / values[0] - 1))
        axis.set(xlabel="tariff on machines, %", title=f"change in {title}, %")
    axes[0].legend(GOODS)


if __name__ == "__main__":
    options = pictures.parser(__doc__).parse_args()
    rates, rows = np.linspace(0, 0.5, 6), []
    print("tariff  output of food and machines  welfare  balance of trade")
    for rate in rates:
        tariff.value = np.array([0, rate])
        result = economy.solve(accounts)
        if not result.success:
            raise SystemExit(result.message)
        utility = np.prod((consumption.value / bought) ** budget_share)
        rows.append((output.value, imports.value, utility))
        balance = round(np.sum(exports.value - imports.value), 8) + 0
        print(f"{rate:6.0%}  {output.value.round(3)!s:27}  {utility:7.4f}  {balance}")
    outputs, trade, welfare = map(np.array, zip(*rows, strict=True))
    pictures.draw(options.plot, paint, rates, outputs, trade, welfare, columns=3, size=(10, 3.4))
