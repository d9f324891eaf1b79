"""What the analysis says of the schemes, measured in real runs."""

import numpy as np
import pytest

from irkpetsc import Advection, Axis, Flux, Problem, Settings, load_tableau, solve
from irkpetsc.analysis import dispersion_map, load_stencil

STEEPENING = Problem(
    fields=["u"],
    axes=[Axis(0, 2 * np.pi, 16)],
    terms=[Flux(x=lambda u: u**2 / 2)],
    initial=lambda x: 1 + 0.3 * np.sin(x),
    t_end=1.0,
)
# The symmetric members of families B and C are so near Gauss that they mimic its order at these
# steps, so others stand for them.
ORDERS = {
    **{"S2A1": 2, "S2B2": 2, "S2C2": 2, "S2D2": 3, "IRK24": 4},
    **{"S3A2": 4, "S3B1": 4, "S3C4": 4, "S3D1": 4, "IRK36": 6},
    **{"radau-ia2": 3, "radau-iia3": 5, "rk4": 4},
    **{"lobatto-iiia3": 4, "lobatto-iiib3": 4, "lobatto-iiic3": 4},
}


@pytest.mark.parametrize(("scheme", "order"), ORDERS.items())
@pytest.mark.sweep
def test_a_smooth_nonlinear_problem_shows_the_classical_order(scheme, order):
    counts = (4, 8, 16) if order > 3 else (8, 16, 32)
    u = [solve(STEEPENING, Settings(scheme=scheme, dt=1 / n)).fields["u"] for n in counts]
    coarse, fine = np.linalg.norm(np.diff(u, axis=0), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


def circling(*points):
    def initial(x, y=0.0):
        return np.exp(np.cos(2 * np.pi * x) + np.sin(2 * np.pi * y)) * np.sin(2 * np.pi * (x + y))

    return Problem(
        fields=["u"],
        axes=[Axis(0, 1, n) for n in points],
        terms=[Advection(*(1.0, 0.7)[: len(points)])],
        initial=initial if len(points) == 2 else lambda x: initial(x),
    )


@pytest.mark.parametrize(
    ("solver", "points", "scheme", "bound"),
    [
        ("fourier", [64], "S3A1", 1e-11),
        ("fourier", [24, 20], "S3B2", 1e-11),
        ("lines", [64], "S2A2", 1e-8),
        ("lines", [24, 20], "S2B1", 1e-8),
    ],
)
@pytest.mark.sweep
def test_the_norm_is_kept_over_ten_thousand_steps(solver, points, scheme, bound):
    problem = circling(*points)
    result = solve(problem, Settings(scheme=scheme, solver=solver, steps=10_000))
    before = np.linalg.norm(problem.initial(*np.meshgrid(*result.coordinates)))
    assert result.steps == 10_000
    assert abs(np.linalg.norm(result.fields["u"]) / before - 1) < bound


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize(
    ("scheme", "space", "cfl", "kh"),
    [
        ("S2A1", "lele6", 2.6, 0.4),
        ("S3B2", "cd6", 3.0, 1.2),
        ("IRK24", "lele6", 1.0, 2.6),  # a q-wave, whose packet travels upstream
        ("radau-iia3", "lele6", 2.0, 0.9),
    ],
)
def test_a_packet_travels_at_the_speeds_on_the_map(scheme, space, cfl, kh):
    n, steps = 4000, 50
    kh = 2 * np.pi * round(kh * n / (2 * np.pi)) / n
    packet = Problem(
        fields=["u"],
        axes=[Axis(-n / 2, n / 2, n)],
        terms=[Advection(x=1)],
        initial=lambda x: np.exp(-((x / 300) ** 2)) * np.cos(kh * x),
        integrals={
            "re": lambda x, u: u * np.cos(kh * x),
            "im": lambda x, u: u * np.sin(kh * x),
        },
    )
    result = solve(packet, Settings(scheme=scheme, space=space, cfl=cfl, steps=steps))
    carrier = result.integrals["re"] + 1j * result.integrals["im"]
    turned = (np.angle(carrier[1:] / carrier[:-1]) % (2 * np.pi)).sum()
    centre = np.average(result.coordinates[0], weights=result.fields["u"] ** 2)

    mapped = dispersion_map(load_tableau(scheme), load_stencil(space), [cfl], [kh])
    assert turned / (kh * result.time) == pytest.approx(mapped.phase_speed.item(), abs=1e-9)
    assert centre / result.time == pytest.approx(mapped.group_speed.item(), abs=2e-4)
    assert abs(carrier[1] / carrier[0]) == pytest.approx(mapped.amplification.item(), abs=1e-9)
    assert abs(mapped.group_speed.item() - 1) > 0.005
