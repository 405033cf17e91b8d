from hypothesis import given
from hypothesis import strategies as st

from recorder.live.handover import Handover


def handover(old, new):
    result = Handover()
    result.old, result.new = [frame.encode() for frame in old], [frame.encode() for frame in new]
    return result


def splice(old, new):
    fresh, repeats = handover(old, new).splice()
    return b"".join(fresh).decode(), b"".join(repeats.elements()).decode()


def test_a_new_socket_that_is_ahead_adds_what_the_old_one_has_not_reached():
    assert splice(old="abc", new="cde") == ("de", "")


def test_a_new_socket_that_is_behind_has_yet_to_repeat_the_rest():
    assert splice(old="abcde", new="bc") == ("", "de")


def test_frames_that_read_the_same_are_matched_by_count():
    assert splice(old="ab", new="abab") == ("ab", "")


def test_sockets_with_no_frame_in_common_have_not_overlapped():
    assert not handover(old="ab", new="de").has_overlapped
    assert handover(old="abd", new="de").has_overlapped


@given(st.data())
def test_whichever_socket_lags_every_frame_is_kept_once_and_in_order(data):
    frames = "abcdefghijkl"
    new_from = data.draw(st.integers(0, len(frames) - 1))
    old_until, new_until = (data.draw(st.integers(new_from + 1, len(frames))) for _ in range(2))
    fresh, repeats = splice(frames[:old_until], frames[new_from:new_until])
    later = "".join(frame for frame in frames[new_until:] if frame not in repeats)
    assert frames[:old_until] + fresh + later == frames
