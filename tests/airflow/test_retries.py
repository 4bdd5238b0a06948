import pytest

from flexops.airflow.retries import DAILY


@pytest.mark.parametrize(
    ("first_try", "max_tries"),
    [(1, 7), (4, 10), (1, 2)],
    ids=["new", "cleared after three tries", "made by a release with two retries"],
)
def test_the_third_error_is_final(first_try, max_tries):
    assert [DAILY.is_error_final(first_try + i, max_tries) for i in range(3)] == [False, False, True]
