import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.dispatch.merit_order import split


@given(
    st.lists(st.tuples(st.floats(0, 5000), st.floats(0, 5), st.floats(0.1, 1)), min_size=1), st.floats(0, 1.2)
)
def test_a_split_adds_up_stays_inside_each_home_and_fills_the_cheapest_first(homes, share):
    room_w, rank, yields = np.array(homes).T
    powers_w = split(share * room_w @ yields, room_w, rank, 0.05, yields)
    assert powers_w @ yields == pytest.approx(min(share, 1) * room_w @ yields, abs=0.1)
    assert ((powers_w >= 0) & (powers_w <= room_w)).all()
    filled = (powers_w / np.maximum(room_w, 1e-9))[room_w > 1][np.argsort(rank[room_w > 1])]
    assert (np.diff(filled) <= 1e-9).all()
