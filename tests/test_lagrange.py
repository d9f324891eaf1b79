import numpy as np
import pytest

from irkpetsc.lagrange import lagrange_weights


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_the_weights_are_exact_on_a_polynomial_of_their_degree(derivative):
    nodes, x = np.array([0, 0.3, 1, 1.2, 2.5]), np.array([0.3, 0.7, 3.0])
    f = np.polynomial.Polynomial([1, -2, 0.5, 3, -1])
    found = lagrange_weights(nodes, x, derivative) @ f(nodes)
    assert found == pytest.approx(f.deriv(derivative)(x), rel=1e-12)
