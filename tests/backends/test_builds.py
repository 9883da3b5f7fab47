"""The kernels under other compiler settings, each in a process of its own."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from torch_hosvd.backends.cpu import products, simd

TESTS = Path(__file__).parents[1]


def run_twin_tests(program, *more, **environment):
    names = "backends/test_twins", "backends/test_convolution", "ops/test_patches_and_matching"
    arguments = [TESTS / f"{name}.py" for name in (*names, *more)]
    program += (
        "\nimport pytest, sys; sys.exit(pytest.main(['-qx', '-k', 'not op]', *sys.argv[1:]]))"
    )
    command = [sys.executable, "-c", program, *arguments]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_no_access_is_out_of_bounds():
    run_twin_tests("", "backends/test_extremes", NUMBA_BOUNDSCHECK="1")


def test_the_other_vector_width_on_a_generic_cpu():
    """The layout that this machine does not use, in instructions that any machine has."""
    features, lanes = ("", 8) if simd.LANES == 16 else ("+avx512f", 16)
    program = (
        "import numba; numba.njit(lambda: 0)()\n"  # which settles the instructions that it may use
        f"numba.config.CPU_FEATURES = {features!r}\n"
        f"from torch_hosvd.backends.cpu import simd; assert simd.LANES == {lanes}\n"
        "numba.config.CPU_FEATURES = ''"
    )
    run_twin_tests(program, NUMBA_CPU_NAME="generic")


def test_bounds_checks_reach_vector_loads():
    read = numba.njit(boundscheck=True)(lambda x, i: simd.any_lane(simd.load(x, i) > 0))
    assert not read(simd.buffer(2), 1)
    with pytest.raises(IndexError):
        read(simd.buffer(2), 2)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_hot_loop_is_vector_code():
    x = simd.buffer(64)
    product = numba.njit(lambda x, out: products.gram(x, 8, 8, out))
    product(x, x.copy())
    assembly = product.inspect_asm(product.signatures[0])
    assert len(re.findall(r"\b(?:vfmadd\d+|v?mul)ps\b", assembly)) >= 12
    assert not re.findall(r"\b(?:vfmadd\d+|v?mul)ss\b", assembly)
