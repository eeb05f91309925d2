"""Train a price forecaster for a battery: for accuracy, and for the profit of its schedules.

python examples/arbitrage.py    # prints a table, and draws arbitrage.png

docs/tutorial.md leads through it. The prices are synthetic.
"""

import copy
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from diffapqp import SolMapLayer

HOURS = 24
WEAR = 4.0  # $/MW²h. It also makes the schedule respond smoothly to the prices.
DOLLARS = 50.0  # A typical price. The forecaster's outputs are multiples of it.


def battery() -> cp.Problem:
    """1 MW and 4 MWh, losing 5% each way. It starts and ends the day half full."""
    price = cp.Parameter(HOURS, name="price")
    buy = cp.Variable(HOURS, name="buy", bounds=[0, 1])
    sell = cp.Variable(HOURS, name="sell", bounds=[0, 1])
    energy = 2 + cp.cumsum(0.95 * buy - sell / 0.95)
    gain = price @ (sell - buy) - WEAR * (cp.sum_squares(buy) + cp.sum_squares(sell))
    return cp.Problem(cp.Maximize(gain), [energy >= 0, energy <= 4, energy[-1] == 2])


def market(days: int, seed: int) -> tuple[Tensor, Tensor]:
    """Each day's forecasts of heat, sun and wind, and its real prices in $/MWh."""
    rng, hour = np.random.default_rng(seed), np.arange(HOURS)
    forecast = rng.standard_normal((days, 3))
    heat, sun, wind = (forecast + 0.3 * rng.standard_normal((days, 3))).T[..., None]
    morning, noon, evening = (np.exp(-(((hour - peak) / 3) ** 2)) for peak in (7, 13, 19))
    demand = 0.4 * morning + (0.6 + 0.3 * heat) * evening - (0.3 + 0.3 * sun) * noon - 0.3 * wind
    # Prices climb ever more steeply with demand, which a linear forecaster cannot follow.
    price = 30 * np.exp(1.5 * demand + 0.1 * rng.standard_normal((days, HOURS)))
    return torch.tensor(forecast), torch.tensor(price)


def least_squares(weather: Tensor, target: Tensor) -> torch.nn.Linear:
    """The linear forecaster with the least squared error."""
    inputs = torch.column_stack([weather, torch.ones(len(weather))])
    fit = torch.linalg.lstsq(inputs, target).solution
    model = torch.nn.Linear(weather.shape[1], HOURS, dtype=torch.float64)
    model.load_state_dict({"weight": fit[:-1].T, "bias": fit[-1]})
    return model


def profit(layer: SolMapLayer, forecast: Tensor, price: Tensor) -> Tensor:
    """What each day's schedule, made for the forecast, earns at the real prices."""
    schedule = layer({"price": forecast}).primal
    buy, sell = schedule["buy"], schedule["sell"]
    return (price * (sell - buy) - WEAR * (buy**2 + sell**2)).sum(dim=1)


def trained(
    model: torch.nn.Linear, aim: str, layer: SolMapLayer, data: tuple[Tensor, Tensor], epochs: int
) -> torch.nn.Linear:
    """A copy of the model, trained for "profit" or for the least "absolute error"."""
    model, (weather, price) = copy.deepcopy(model), data
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    shuffle = torch.Generator().manual_seed(0)
    for _ in range(epochs):
        for days in torch.randperm(len(price), generator=shuffle).split(32):
            forecast = DOLLARS * model(weather[days])
            if aim == "profit":
                loss = -profit(layer, forecast, price[days]).mean()
            else:
                loss = (forecast - price[days]).abs().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        schedule.step()
    return model


def main(days: int = 365, epochs: int = 15, out: Path = Path("arbitrage.png")) -> dict[str, float]:
    """Returns each forecaster's regret: the dollars a day that it earns less than foresight."""
    data, (weather, price) = market(days, seed=0), market(days, seed=1)
    with SolMapLayer(battery()) as layer:
        models = {"squared error": least_squares(data[0], data[1] / DOLLARS)}
        for aim in ("absolute error", "profit"):
            models[aim] = trained(models["squared error"], aim, layer, data, epochs)
        with torch.no_grad():
            forecasts = {aim: DOLLARS * model(weather) for aim, model in models.items()}
            # The made-up prices are exponential in the weather, so this one has the right form.
            forecasts["squared log error"] = least_squares(data[0], data[1].log())(weather).exp()
            best = profit(layer, price, price)
            regrets = {aim: best - profit(layer, each, price) for aim, each in forecasts.items()}

    print(f"On {days} other days, perfect foresight earns ${best.mean():.1f} a day.")
    print(f"{'trained for':18}{'RMS error ($/MWh)':>20}{'regret ($ a day)':>20}")
    for aim, regret in regrets.items():
        error = (forecasts[aim] - price).square().mean().sqrt()
        print(f"{aim:18}{error:20.1f}{regret.mean():14.1f} ± {regret.std() / days**0.5:.1f}")
    draw(price, forecasts, regrets, out)
    return {aim: float(regret.mean()) for aim, regret in regrets.items()}


def draw(
    price: Tensor, forecasts: dict[str, Tensor], regrets: dict[str, Tensor], out: Path
) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    day = price.mean(dim=1).argsort()[len(price) // 4]
    left.plot(price[day], color="black", label="real")
    for (aim, regret), colour in zip(
        regrets.items(), ("#D55E00", "#56B4E9", "#009E73", "#999999"), strict=True
    ):
        left.plot(forecasts[aim][day], color=colour, label=aim)
        right.bar(
            aim.replace(" e", "\ne"),
            float(regret.mean()),
            yerr=float(regret.std()) / len(regret) ** 0.5,
            color=colour,
        )
    left.set(
        title="Forecasts for a cheap day", xlabel="hour", ylabel="price ($/MWh)", ylim=(-5, None)
    )
    left.legend(loc="lower left", frameon=False, fontsize="small")
    right.set(title="Profit lost, with its standard error", xlabel="trained for")
    right.set(ylabel="regret ($ a day)")
    figure.savefig(out, dpi=130)
    plt.close(figure)


if __name__ == "__main__":
    main()
