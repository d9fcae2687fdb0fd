"""The groups that items fall into, by the query's words that they carry. See docs/search.md."""

from typing import NamedTuple

from ssmh.index.clauses import Every, Not, Some
from ssmh.index.protocol import Query
from ssmh.index.scoring import Request
from ssmh.index.words import RANKED, Clause


class Group(NamedTuple):
    """Items that rank together, such as those that carry every wanted word."""

    clause: Clause
    bonus: int = 0  # This is added to scores from 0 to 1, so that they fall from group to group.
    # Whether a word that an item carries gets the probability 1. That would order nothing in a
    # group whose items carry them all.
    certain: bool = False
    may_match: bool = True
    ends_with_matches: bool = False  # Whether its other items are left to a later group.

    @property
    def all_match(self) -> bool:
        """Whether its items match just by being in it."""
        return self.bonus > 0


def groups_for(request: Request, query: Query) -> list[Group]:
    """List the groups from the best to the worst. Those with matches come first."""
    groups = _by_words(request, query)
    if request.within is None:
        return groups
    split = []
    for group in groups:
        if group.may_match and not group.all_match:
            inside = Every((request.within, group.clause))
            split.append(group._replace(clause=inside, ends_with_matches=True))
            group = group._replace(may_match=False)
        split.append(group)
    return split


def _by_words(request: Request, query: Query) -> list[Group]:
    if not request.words:
        return [] if query.carried == "only" else [Group(RANKED)]
    wanted = request.wanted
    denied = tuple(word.loose for word in request.words if word.weight < 0)
    also = (Not(Some(denied)),) if denied else ()
    nothing_wanted = [RANKED] if request.within is None else [RANKED, request.within]
    findable = Some((RANKED, *(word.loose for word in wanted)))
    exact = Every((*([word.exact for word in wanted] or nothing_wanted), *also))
    loose = Every((*([word.loose for word in wanted] or nothing_wanted), *also))
    if not query.rescore:
        chosen: dict[str, Clause] = {
            "first": RANKED,
            "only": loose,
            "skip": Every((RANKED, Not(loose))),
        }
        return [Group(chosen[query.carried])]
    others = [Group(Every((findable, Not(loose), *also)), certain=len(wanted) > 1)]
    last = [Group(Every((findable, Some(denied))), -1, True, may_match=False)] * bool(denied)
    if request.carriers_lead:
        leading = [Group(exact, 2)] + [Group(Every((loose, Not(exact))), 1)] * (loose != exact)
        first = leading + others
    else:
        leading, first = [Group(loose)], [Group(Every((findable, *also)), certain=True)]
    return {"first": first + last, "only": leading, "skip": others + last}[query.carried]
