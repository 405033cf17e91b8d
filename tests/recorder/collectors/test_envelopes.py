from recorder.collectors.envelopes import complaint

REPLY = rb'{"code":0,"data":{"rows":[[-1.5e+10,4E-4,0.25,true,false,null,"a\u00e9\n",{"x":[]}]]},"msg":"\u00e9"}'


def test_a_reply_cut_at_any_byte_is_called_cut_short():
    assert complaint(REPLY) is None
    assert {complaint(REPLY[:size]) for size in range(1, len(REPLY))} == {"the reply is cut short"}
    assert "not the JSON expected" in complaint(REPLY.replace(b"0.25", b"0.x5"))
