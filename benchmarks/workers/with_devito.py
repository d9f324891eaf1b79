"""The lens in Devito, by the leapfrog scheme with its correction of fourth order."""

import devito
import numpy as np
import serving


def lens(n, steps, order, precision):
    x = np.arange(n) / n
    speed, pulse = serving.lens(x[:, None], x)
    grid = devito.Grid((n, n), extent=(x[-1], x[-1]), dtype=getattr(np, precision))
    p = devito.TimeFunction(name="p", grid=grid, time_order=2, space_order=order)
    kick, reach = (devito.Function(name=name, grid=grid, space_order=order) for name in "kr")
    reach.data[:], p.data[0] = (speed * 0.25 / steps) ** 2, pulse
    following = 2 * p - p.backward + kick + reach * kick.laplace / 12
    equations = [devito.Eq(kick, reach * p.laplace), devito.Eq(p.forward, following)]
    operator = devito.Operator(equations, subs=grid.spacing_map)
    # From rest, the level before the start equals the one after it.
    operator.apply(time_m=0, time_M=0)
    p.data[1] /= 2
    yield
    operator.apply(time_m=1, time_M=steps - 1)
    yield np.array(p.data[steps % 3], float).T, x, x


devito.configuration["log-level"] = "ERROR"
serving.serve(lens=lens)
