"""The kernels that run over all the variables compile to vector instructions."""

import re

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

from scipy_irn._kernels import cg, frame, lanczos, pairs, points, vectors

V, TWO, THREE, RING = (np.ones((*shape, 40)) for shape in [(), (2,), (3,), (3, 2)])
WEIGHTS = np.ones((2, 3))
# Each kernel, with arguments of the types that it takes.
LONG = {
    vectors.dot: (V, V),
    vectors.add_multiple: (V, 1.0, V),
    vectors.largest: (V,),
    vectors.all_finite: (V,),
    vectors.sensitivity: (V, V),
    vectors.spread_curvature: (V, V),
    points.moved: (V, V, V, 1.0, V, V),
    points.summary: (*[V] * 7, *[1.0] * 4),
    vectors.projected_gradient: (V, V, V, V),
    vectors.split_face: (V, V, V, V, V),
    vectors.largest_ratio: (V, V),
    vectors.scaled_norm: (V, V),
    vectors.widened: (V, V, V, 1.0, 1.0),
    pairs._add_and_dot: (V, 1.0, V, V),
    pairs.apply_inverse: (RING, WEIGHTS, 0, V, V),
    pairs.learn_diagonal: (TWO, 1.0, V, V),
    frame.conjugate: (TWO, TWO, 1.0),
    lanczos.begin: (V, V, V),
    lanczos.orthogonalise: (V, V, V, V, V, 1.0, V),
    lanczos.reorthogonalise: (THREE, THREE, 1, V),
    lanczos.normalise: (V, V, V, V),
    cg.advance: (V, V, 1.0, 1.0, cg.AT_START, THREE),
}
# The usual work of ``norm`` is done by ``dot``, and ``restrict`` acts on a few scattered entries.
EXEMPT = {vectors.norm, pairs.restrict, points.error_in}


def llvm_of(kernel, arguments):
    """Cached code cannot be inspected, so this compiles it afresh."""
    compiled = numba.jit(**kernel.targetoptions)(kernel.py_func)
    signature = tuple(map(numba.typeof, arguments))
    compiled.compile(signature)
    return compiled.inspect_llvm(signature)


@pytest.mark.parametrize("kernel", LONG, ids=lambda kernel: kernel.__name__)
@pytest.mark.slow
def test_the_long_loops_compile_to_vector_instructions(kernel):
    code = llvm_of(kernel, LONG[kernel])
    assert re.search(r"(fmul|fsub|fdiv|smax|select).* <\d+ x (double|i64)>", code)


@pytest.mark.parametrize("module", [vectors, points, pairs, lanczos, cg])
def test_no_kernel_is_left_out(module):
    assert set(filter(is_jitted, vars(module).values())) <= {*LONG, *EXEMPT}
