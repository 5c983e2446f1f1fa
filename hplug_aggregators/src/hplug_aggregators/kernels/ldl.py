"""The factorization ``A = L D Lᵀ`` of one small matrix per element of a SIMD vector."""

from hplug_aggregators.kernels.launch import inlined
from hplug_aggregators.kernels.simd import fma
from hplug_aggregators.kernels.tables import Entries, blank
from hplug_core import Array


def workspace(size: int) -> tuple[Array, Array, Array]:
    """One thread's tables for `factorize`, with up to two right-hand sides."""
    # Rows are eliminated four at a time, so three rows of zeros follow the last.
    work = blank(1, (size + 2 + 3) * size)
    work[:] = 0
    return work, blank(1, size), blank(1, size)


@inlined
def factorize(work: Entries, inverse: Entries, scaled: Entries, size: int, rows: int) -> None:
    """Turn the lower triangle of A, held in `work` by rows of `size`, into that of ``L D``.

    The rows from `size` to `rows` are right-hand sides b, and become ``L⁻¹ b``. `inverse` receives
    the diagonal of ``D⁻¹``, and `scaled` is working space.
    """
    for j in range(size):
        for p in range(j):
            scaled[p] = work[j * size + p] * inverse[p] * -1.0
        # Four independent sums keep the processor busy, and share each load of `scaled`.
        for i in range(j, rows, 4):
            a, b, c, d = i * size, (i + 1) * size, (i + 2) * size, (i + 3) * size
            first, second, third, fourth = work[a + j], work[b + j], work[c + j], work[d + j]
            for p in range(j):
                first = fma(work[a + p], scaled[p], first)
                second = fma(work[b + p], scaled[p], second)
                third = fma(work[c + p], scaled[p], third)
                fourth = fma(work[d + p], scaled[p], fourth)
            work[a + j], work[b + j], work[c + j], work[d + j] = first, second, third, fourth
        inverse[j] = 1.0 / work[j * size + j]
