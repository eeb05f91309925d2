"""Learn the constraints of a safety filter from the commands that it let through.

python examples/learned_constraint.py    # prints the error, and draws learned_constraint.png

A filter projects each wanted command onto a polygon that we cannot see. A layer with the rows
Gu ≤ 1 is fitted to its answers. G has no batch axis, so the whole batch shares it.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

from diffapqp import QPLayer

HIDDEN = torch.tensor([[1.2, 0.3], [0.2, 0.9], [-0.9, 0.7], [-0.7, -0.8], [0.5, -1.4]])


def main(count: int = 512, steps: int = 200, out: Path = Path("learned_constraint.png")) -> float:
    """Returns the largest error in an entry of the learned G."""
    u, wanted, rows = cp.Variable(2), cp.Parameter(2), cp.Parameter(HIDDEN.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), [rows @ u <= 1])
    layer = QPLayer(problem, parameters=[wanted, rows], variables=[u])

    commands = 1.5 * torch.randn(count, 2, generator=torch.Generator().manual_seed(0))
    (allowed,) = layer(commands, HIDDEN)

    # Start from a small regular pentagon: a row that never binds would get no gradient.
    angles = 2 * torch.pi * torch.arange(len(HIDDEN)) / len(HIDDEN)
    G = torch.nn.Parameter(2 * torch.stack([angles.cos(), angles.sin()], dim=1))
    (before,) = layer(commands, G.detach())
    optimizer = torch.optim.Adam([G], lr=0.05)
    for _ in range(steps):
        optimizer.zero_grad()
        (filtered,) = layer(commands, G)
        torch.nn.functional.mse_loss(filtered, allowed).backward()
        optimizer.step()
    error = float((G.detach() - HIDDEN).abs().max())
    print(f"After {steps} steps, G is within {error:.1g} of the hidden rows.")

    figure, ax = plt.subplots(figsize=(5.5, 5.5), layout="constrained")
    ax.plot(*allowed.T, "o", color="#BBBBBB", label="the hidden filter")
    ax.plot(*before.T, ".", ms=3, color="#D55E00", label="the layer at first")
    ax.plot(*filtered.detach().T, ".", ms=3, color="#0072B2", label="the layer after training")
    ax.set(title="Filtered commands")
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(out, dpi=130)
    plt.close(figure)
    return error


if __name__ == "__main__":
    main()
