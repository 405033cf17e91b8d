"""Puts the page's questions to `readings`, in a process that exists only while someone is looking."""

import asyncio
from contextlib import suppress

import msgspec

from recorder import children
from storage.store import Store

IDLE_AFTER = 60.0
ANSWER_WITHIN = 60.0
MOST_WAITING = 16


class ReaderError(Exception):
    """The message is for the visitor."""


class Reader:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._questions: asyncio.Queue[bytes] = asyncio.Queue()
        self._answers: dict[bytes, asyncio.Future[bytes]] = {}
        self._task: asyncio.Task[None] | None = None

    async def ask(self, question: str, *args: object) -> bytes:
        """The answer as JSON. Visitors who ask the same thing at the same time share one."""
        line = msgspec.json.encode([question, *args]) + b"\n"
        if line not in self._answers:
            if len(self._answers) >= MOST_WAITING:
                raise ReaderError("Too many charts are being drawn. Try again in a moment.")
            self._answers[line] = asyncio.get_running_loop().create_future()
            self._questions.put_nowait(line)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run())
        answer = await asyncio.shield(self._answers[line])
        if not answer.startswith(b"{"):
            raise ReaderError(f"The store cannot be read: {msgspec.json.decode(answer)}")
        return answer

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _run(self) -> None:
        try:
            with suppress(OSError):  # timeouts included
                async with children.running(
                    f"{__package__}.readings", str(self._store.root), is_background=True
                ) as child:
                    while True:
                        line = await asyncio.wait_for(self._questions.get(), IDLE_AFTER)
                        child.stdin.write(line)
                        answer = await asyncio.wait_for(child.stdout.readline(), ANSWER_WITHIN)
                        if not answer.endswith(b"\n"):
                            return
                        self._answers.pop(line).set_result(answer)
        finally:
            for unanswered in self._answers.values():
                unanswered.set_result(b'"the query did not finish."')
            self._answers, self._questions = {}, asyncio.Queue()
