"""Finding the end of a stream with holes, where a server's count of pending messages may be wrong."""

import asyncio
import contextlib
import random

from tests.conftest import program
from tests.support.cluster import Nats
from ultradian.server.cluster.jetstream import tail
from ultradian.server.cluster.jetstream.erasure import erase_messages
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.tail import Page, StreamEnd, stored_entries
from ultradian.server.config import NatsConfig

PREFIX = "ultradian.journal"


def forgetful(consume):
    """A consumer that passes over every third message."""

    async def pulls(*arguments):
        async with contextlib.aclosing(consume(*arguments)) as consumer:
            async for messages, seems_last in consumer:
                yield [message for index, message in enumerate(messages[::-1]) if index % 3 != 1][::-1], seems_last

    return pulls


async def story(link):
    chance = random.Random(0)
    stream = link.journal_stream
    kinds = {offset: chance.choice("ab") for offset in range(1, 241)}
    for kind in kinds.values():
        await link.js.publish(f"{PREFIX}.{kind}.{chance.randrange(3)}", b"x")
    erased = [*range(1, 4), *chance.sample(range(4, 230), 60), *range(230, 241)]
    await erase_messages(link, stream, erased + erased[:5])
    left = [offset for offset in kinds if offset not in erased]

    of_a = [offset for offset in left if kinds[offset] == "a"]
    for pattern, expected in ((">", left), (f"{PREFIX}.a.*", of_a), (f"{PREFIX}.none", [])):
        async with contextlib.aclosing(stored_entries(link, stream, pattern)) as pages:
            assert [entry.offset async for entries in pages for entry in entries] == expected

    end = StreamEnd(link, stream, f"{PREFIX}.a.*")
    verdicts = [await end.is_reached(Page([], offset, seems_last=True)) for offset in (0, *of_a)]
    assert verdicts == [False] * len(of_a) + [True]


def with_link(tmp_path, story):
    async def run(servers):
        link = Link(NatsConfig(servers=servers))
        await link.open()
        try:
            await asyncio.wait_for(story(link), 60)
        finally:
            await link.close()

    with Nats(program("nats-server"), tmp_path, 1) as cluster:
        asyncio.run(run(cluster.servers))


def test_a_reader_gets_all_that_is_left_and_then_stops(tmp_path, monkeypatch):
    monkeypatch.setattr(tail, "_consume", forgetful(tail._consume))
    with_link(tmp_path, story)


def test_a_reader_ends_when_it_is_cancelled_just_as_its_connection_closes(tmp_path):
    async def cancel_and_close(link):
        pages = tail.tail(link, link.journal_stream, ">", after=0)
        await anext(pages)
        reader = asyncio.ensure_future(anext(pages))
        await asyncio.sleep(0.1)
        reader.cancel()
        await link.close()
        await asyncio.wait([reader], timeout=10)
        assert reader.cancelled()

    with_link(tmp_path, cancel_and_close)


def test_a_last_message_that_the_consumer_passes_over_is_found(tmp_path, monkeypatch):
    consume = tail._consume

    async def without_the_third(*arguments):
        async with contextlib.aclosing(consume(*arguments)) as consumer:
            async for messages, seems_last in consumer:
                yield [message for message in messages if message.data != b"3"], seems_last

    async def read_three(link):
        for content in (b"1", b"2", b"3"):
            await link.js.publish(f"{PREFIX}.a.0", content)
        async with contextlib.aclosing(stored_entries(link, link.journal_stream, ">")) as pages:
            assert [entry.content async for entries in pages for entry in entries] == [b"1", b"2", b"3"]

    monkeypatch.setattr(tail, "_consume", without_the_third)
    monkeypatch.setattr(tail, "_QUIET_CHECK_S", 0.1)
    with_link(tmp_path, read_three)
