import polars as pl

from flexops.store.conform import conformed
from tests.sites import at

GIVEN = [1e-14, -1e-14, -0.0, -2.5e-8, 7.000000000001]


def test_numbers_lose_their_noise_and_the_callers_frame_is_untouched():
    frame = pl.DataFrame({"net_kw": GIVEN}).with_columns(start=at(0))
    assert str(conformed("baseline", frame)["net_kw"].to_list()) == "[0.0, 0.0, 0.0, -2.5e-08, 7.0]"
    assert str(frame["net_kw"].to_list()) == str(GIVEN)
