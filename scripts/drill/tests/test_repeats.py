"""A request may reach a second backend only for a cause that the docs give."""

import unittest
from dataclasses import replace

from ..audit import repeats
from ..audit.repeats import Repeat
from ..history import Fault, Request
from ..traffic.ledger import Delivery
from .cases import A_DEAD, A_FROZEN, A_HANGS, B_DEAD, LEARN, request, timeline

SILENT, DROPPED = Delivery("a", 12), Delivery("a", 12, dropped=True)
ANSWERED, ERRED = Delivery("a", 12, 200, 12.1), Delivery("a", 12, 503, 12.1)


def judge(
    sent: Request, earlier: list[Delivery], *faults: tuple[Fault, str], at: float = 13.1
) -> Repeat:
    """The backend z gets it last, and gives the reply."""
    deliveries = [*earlier, Delivery("z", at, 200, at)]
    return repeats.judge(replace(sent, backend="z"), deliveries, timeline(*faults))


class Repeats(unittest.TestCase):
    def test_a_post_is_never_repeated(self) -> None:
        for first in (SILENT, DROPPED, ERRED):
            self.assertIs(judge(request("PUT"), [first]), Repeat.LEGAL)
            self.assertIs(judge(request("POST"), [first], A_DEAD), Repeat.ILLEGAL)

    def test_an_answer_is_repeated_only_if_a_fault_can_have_kept_it_from_cirque(self) -> None:
        self.assertIs(judge(request(), [ANSWERED], A_DEAD), Repeat.LEGAL)
        self.assertIs(judge(request(), [ANSWERED], A_FROZEN), Repeat.LEGAL)
        self.assertIs(judge(request(), [ANSWERED], A_FROZEN, at=12.5), Repeat.ILLEGAL)
        self.assertIs(judge(request(), [ANSWERED], B_DEAD), Repeat.ILLEGAL)

    def test_only_a_listed_status_is_retried(self) -> None:
        self.assertIs(judge(request(), [replace(ERRED, status=500)]), Repeat.ILLEGAL)

    def test_a_try_is_not_cut_before_its_timeout(self) -> None:
        self.assertIs(judge(request(), [SILENT], A_HANGS, at=12.5), Repeat.ILLEGAL)

    def test_retries_are_few_and_go_to_other_backends(self) -> None:
        errors = [replace(ERRED, backend=name) for name in "abc"]
        self.assertIs(judge(request(), errors[:2]), Repeat.LEGAL)
        self.assertIs(judge(request(), errors), Repeat.ILLEGAL)
        self.assertIs(judge(request(), [replace(ERRED, backend="z")]), Repeat.ILLEGAL)

    def test_a_session_is_retried_only_for_a_closed_connection(self) -> None:
        visit = request(pool=LEARN)
        self.assertIs(judge(visit, [DROPPED]), Repeat.LEGAL)
        self.assertIs(judge(visit, [SILENT], A_DEAD), Repeat.LEGAL)
        self.assertIs(judge(visit, [ERRED]), Repeat.OF_A_SESSION)
        self.assertIs(judge(visit, [SILENT], A_HANGS), Repeat.OF_A_SESSION)
        self.assertIs(judge(visit, [Delivery("a", 18, 200, 18)], A_FROZEN), Repeat.OF_A_SESSION)

    def test_a_first_request_has_no_session_yet(self) -> None:
        login = replace(request(pool=LEARN), names_session=False)
        self.assertIs(judge(login, [ERRED]), Repeat.LEGAL)
