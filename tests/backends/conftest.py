import pytest

from sqnx.backends import CupyBackend
from tests.backends.double import modules


@pytest.fixture
def double():
    """`import cupy` gives the test double; the value is its `Machine`."""
    with modules.installed() as machine:
        yield machine


@pytest.fixture
def first_use(double):
    """The double, with nothing compiled or checked yet."""
    modules.forget_kernels()
    yield double
    modules.forget_kernels()


@pytest.fixture(params=["double", pytest.param("gpu", marks=pytest.mark.gpu)])
def cupy(request):
    """CuPy on the double or, with `-m gpu`, on a real GPU, whose absence is then a failure."""
    if request.param == "double":
        request.getfixturevalue("double")
    CupyBackend().space()
    import cupy

    return cupy
