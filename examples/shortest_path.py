"""Learn a grid's edge costs from the paths that they lead to, with and without a regulariser.

python examples/shortest_path.py    # prints a table, and draws shortest_path.png

A shortest path is a linear program. Its solution does not move when the costs move a little, so
its gradient is zero and nothing is learnt. `regularization_eps` spreads the flow over paths that
are nearly shortest, and training then works. Every model is judged by its true shortest paths.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import torch
from torch import Tensor

from diffapqp import SolMapLayer

SIDE, FEATURES = 5, 5
GRID = nx.DiGraph(list(nx.grid_2d_graph(SIDE, SIDE).edges))  # Edges lead east and south.
EDGES = list(GRID.edges)
START, END = (0, 0), (SIDE - 1, SIDE - 1)


def routing() -> cp.Problem:
    flow = cp.Variable(len(EDGES), name="flow", nonneg=True)
    cost = cp.Parameter(len(EDGES), name="cost")
    arriving = nx.incidence_matrix(GRID, edgelist=EDGES, oriented=True)
    demand = np.array([(node == END) - (node == START) for node in GRID])
    return cp.Problem(cp.Minimize(cost @ flow), [arriving @ flow == demand])


def trips(count: int) -> tuple[Tensor, Tensor]:
    """Each trip's features, and its edges' costs, which are far from linear in them."""
    rng = np.random.default_rng(0)
    effects = rng.binomial(1, 0.5, (FEATURES, len(EDGES))) / FEATURES**0.5
    features = rng.standard_normal((count, FEATURES))
    cost = np.exp(1.5 * features @ effects) * rng.uniform(0.7, 1.3, (count, len(EDGES)))
    return torch.tensor(features), torch.tensor(cost)


def length(chosen_by: Tensor, cost: Tensor) -> float:
    """The true total cost of the paths that are shortest under `chosen_by`."""
    total = 0.0
    for believed, real in zip(chosen_by.tolist(), cost.tolist(), strict=True):
        nx.set_edge_attributes(GRID, dict(zip(EDGES, believed, strict=True)), "weight")
        # A predicted cost may be negative, which Dijkstra's method does not allow.
        path = nx.bellman_ford_path(GRID, START, END)
        total += sum(real[EDGES.index(edge)] for edge in nx.utils.pairwise(path))
    return total


def main(count: int = 200, epochs: int = 12, out: Path = Path("shortest_path.png")) -> dict:
    """Returns the regret by epoch: how much longer than the shortest the chosen paths are."""
    (features, new_features), (cost, new_cost) = (each.split(count) for each in trips(2 * count))
    shortest = length(new_cost, new_cost)

    def regret(predicted: Tensor) -> float:
        return length(predicted, new_cost) / shortest - 1

    curves = {}
    for eps in (0.0, 0.001, 1.0):
        torch.manual_seed(0)
        model = torch.nn.Linear(FEATURES, len(EDGES), dtype=torch.float64)
        optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
        curves[f"ε = {eps:g}"] = curve = [regret(model(new_features))]
        with SolMapLayer(routing(), regularization_eps=eps) as layer:
            for _ in range(epochs):
                for batch in torch.randperm(count).split(20):
                    flow = layer({"cost": model(features[batch])}).primal["flow"]
                    optimiser.zero_grad()
                    (cost[batch] * flow).sum(dim=1).mean().backward()
                    optimiser.step()
                curve.append(regret(model(new_features)))

    inputs, new_inputs = (
        torch.column_stack([x, x.new_ones(count)]) for x in (features, new_features)
    )
    fitted = regret(new_inputs @ torch.linalg.lstsq(inputs, cost).solution)
    curves["least squares"] = [fitted] * (epochs + 1)

    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    styles = ("#D55E00", "-"), ("#0072B2", "--"), ("#009E73", "-"), ("black", ":")
    print(f"Regret on {count} other trips, before and after training:")
    for (name, curve), (colour, line) in zip(curves.items(), styles, strict=True):
        print(f"{name:16}{curve[0]:8.0%}{curve[-1]:8.0%}")
        axes.plot(100 * np.array(curve), line, color=colour, label=name)
    axes.set(xlabel="epoch", ylabel="longer than the shortest path (%)", ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(out, dpi=130)
    plt.close(figure)
    return curves


if __name__ == "__main__":
    main()
