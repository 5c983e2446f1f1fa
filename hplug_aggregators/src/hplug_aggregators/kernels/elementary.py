"""The exponential and logarithm on SIMD vectors. The C library takes one number at a time."""

import math

from numpy.polynomial import Chebyshev, Polynomial

from hplug_aggregators.kernels.launch import inlined
from hplug_aggregators.kernels.simd import Simd, as_exponent, fma, full, maximum

LOWEST = -500.0
"""Lower exponents count as this one: as good as no weight, yet far from slow subnormal numbers."""
ROUNDER = 1.5 * 2**52 + 1023
"""Adding it rounds to a whole number, and leaves that in the lowest bits as a biased exponent."""
# Taylor's series of 2**x, shortened in Chebyshev's basis to the degree that |x| <= 1/2 needs.
_TAYLOR = Polynomial([math.log(2) ** n / math.factorial(n) for n in range(16)])
_SHORT = _TAYLOR.convert(domain=[-0.5, 0.5], kind=Chebyshev).cutdeg(10).convert(kind=Polynomial)
EXP2_EVEN, EXP2_ODD = tuple(_SHORT.coef[::-2]), tuple(_SHORT.coef[-2::-2])
ATANH = tuple(2 / n for n in range(31, 0, -2))


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Simd) -> Simd:
    value = full(coefficients[0])
    for coefficient in coefficients[1:]:
        value = fma(value, x, coefficient)
    return value


@inlined
def exp(x: Simd) -> Simd:
    """For x <= 0: ``2**n * 2**rest``, for the nearest whole n."""
    power = maximum(x, LOWEST) * (1 / math.log(2))
    rounded = power + ROUNDER
    rest = power - (rounded - ROUNDER)
    # Two short chains of multiplications overlap, where a long one would wait on itself.
    square = rest * rest
    series = fma(_polynomial(EXP2_ODD, square), rest, _polynomial(EXP2_EVEN, square))
    return series * as_exponent(rounded)


@inlined
def log1p(x: Simd) -> Simd:
    """For |x| <= 1/2: the series of ``2 atanh(x / (2 + x))``."""
    ratio = x / (2.0 + x)
    return ratio * _polynomial(ATANH, ratio * ratio)
