"""Locational marginal prices on a congested grid, and which loads drive the highest of them.

python examples/prices.py    # prints a summary, and draws prices.png

The grid is the built-in one, with 118 buses and synthetic load, solar and wind.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from diffapqp import SolMapLayer
from generators import DispatchFiles
from generators.power import bus_prices, economic_dispatch, load_system

DAY = 175  # 25 June.


def main(hours: int = 24, out: Path = Path("prices.png")) -> tuple[np.ndarray, np.ndarray]:
    """Returns the prices by hour and bus, and the highest one's gradient by that hour's loads."""
    system = load_system(DispatchFiles(), seed=404)
    grid, window = system.grid, system.day(DAY, hours)
    forecast = {kind: torch.tensor(getattr(system, kind)[window]) for kind in grid.buses}
    forecast["load"].requires_grad_()

    problem = economic_dispatch(grid, hours, "angles")
    with SolMapLayer(problem) as layer:
        prices = bus_prices(grid, problem, layer(forecast).dual)
        hour, bus = divmod(int(prices.argmax()), prices.shape[1])
        (by_load,) = torch.autograd.grad(prices[hour, bus], forecast["load"])
    table = prices.detach().numpy()
    # Loads are in per-unit, so this is in $/MWh for each MW.
    gradient = by_load[hour].numpy() / grid.base_mva

    clock, numbers = system.times[window].hour, grid.network.bus_numbers
    loads = numbers[grid.buses["load"]]
    highest = f"bus {numbers[bus]} at {clock[hour]}:00"
    print(
        f"Prices differ between buses in {(np.ptp(table, axis=1) > 0.01).sum()} of {hours} hours."
    )
    print(f"The highest is ${table.max():.2f}/MWh, at {highest}.")
    print(f"In that hour the lowest is ${table[hour].min():.2f}/MWh.")
    for which in (gradient.argmax(), gradient.argmin()):
        print(f"One more MW at bus {loads[which]} changes the highest by {gradient[which]:+.4f}.")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5.5), layout="constrained")
    figure.colorbar(top.pcolormesh(numbers, clock, table), label="$/MWh")
    top.set(title="Price at each bus (synthetic data)", ylabel="hour")
    bottom.bar(loads, gradient, color="#0072B2")
    bottom.set(title=f"What one more MW of load does to the price at {highest}")
    bottom.set(xlabel="bus", ylabel="$/MWh for each MW")
    figure.savefig(out, dpi=130)
    plt.close(figure)
    return table, gradient


if __name__ == "__main__":
    main()
