"""Chains that keep to one mode's cell, and that redraw the coordinates which have no gradient.

A transition of NUTS is reversible. So refusing each that ends outside the cell leaves the posterior
within the cell as it is.

A jagged coordinate is held during NUTS, and then redrawn. Under the distribution
function of a proposal, its range is a circle. A row of evenly spaced points is laid on that, with
the present value at a random place in the row, and one of them is picked by the posterior over the
proposal. Any of the points would have laid the same row as likely, so this is a Gibbs step. The
smooth coordinates move too, by as much as their best values do, which changes no volume.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.inference.algorithms.gradient_kernel import CHUNK, advance_chains, values_and_gradients
from jaxpop.inference.landscape import Landscape
from jaxpop.inference.posterior import Posterior
from jaxpop.random.streams import Stream

ROW = 12  # points, which cost about as much as one transition of NUTS
_SHORTEST_ROW = 0.01  # as a share of the circle, for when the other coordinates pin this one


class Cell(NamedTuple):
    landscape: Landscape
    number: int

    def holds(self, u: np.ndarray) -> np.ndarray:
        return self.landscape.owners(u) == self.number


def redrawn(
    rng: np.random.Generator, u: np.ndarray, coordinate: int, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of points for each chain, and the log of the proposal's density at each."""
    knots, n, n_steps = ridge[:, coordinate], len(u), len(ridge) - 1
    lengths = n_steps * np.where(rng.random(n) < 0.5, 1, _SHORTEST_ROW ** rng.random(n))
    places = np.arange(ROW) - rng.integers(ROW, size=(n, 1))
    here = np.interp(u[:, [coordinate]], knots, np.arange(len(ridge)))
    shares, steps = np.modf((here + places * lengths[:, None] / ROW) % n_steps)
    steps = steps.astype(int)
    on_the_ridge = ridge[steps] + shares[..., None] * (ridge[steps + 1] - ridge[steps])
    points = u[:, None] + (on_the_ridge - on_the_ridge[places == 0][:, None])
    return points, -np.log(np.diff(knots))[steps]


def _redraw(
    rng: np.random.Generator, posterior: Posterior, cell: Cell, draw: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    coordinates = np.flatnonzero(cell.landscape.is_jagged).tolist()
    for coordinate, ridge in zip(
        coordinates, cell.landscape.modes[cell.number].ridges, strict=True
    ):
        rows, log_proposal = redrawn(rng, draw["u"], coordinate, ridge)
        points = rows.reshape(-1, rows.shape[-1])
        lp, gradient = values_and_gradients(posterior, points)
        log_weights = np.where(cell.holds(points), lp, -np.inf).reshape(-1, ROW) - log_proposal
        picked = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
        picked += ROW * np.arange(len(rows))
        draw = draw | {"u": points[picked], "gradient": gradient[picked], "lp": lp[picked]}
    return draw


def advance_in_cell(
    posterior: Posterior,
    stream: Stream,
    cell: Cell,
    points: tuple,
    factor: np.ndarray,
    step_size: float,
) -> dict[str, np.ndarray]:
    """Run a chunk of each chain, as `advance_chains` does. `factor` must hold what is jagged."""
    if len(cell.landscape.modes) == 1 and not cell.landscape.is_jagged.any():
        return advance_chains(posterior, stream.numpy(), points, factor, step_size)
    rng, draws = stream.numpy(), []
    here = dict(zip(("u", "gradient", "lp"), points, strict=True))
    for _ in range(CHUNK):
        chunk = advance_chains(posterior, rng, tuple(here.values()), factor, step_size, length=1)
        draw = {name: table[:, 0] for name, table in chunk.items()}
        is_inside = cell.holds(draw["u"])
        draw |= {name: np.where(is_inside, draw[name].T, old.T).T for name, old in here.items()}
        draws.append(_redraw(rng, posterior, cell, draw))
        here = {name: draws[-1][name] for name in here}
    return {name: np.stack([each[name] for each in draws], axis=1) for name in draws[0]}
