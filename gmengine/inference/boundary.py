"""The messages at the edge of a block of rows.

They do not depend on a plan, so that the next block may hide more than this one did. An interface variable that no
message covers is known: from the rows before, or as a placeholder that nothing reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmengine.arrays import Array, Ints, consecutive
from gmengine.data.evidence import Evidence
from gmengine.families.cases import Cases
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure
from gmengine.kernels.distances import between_beliefs, between_tables
from gmengine.planning.plan import ContinuousPart, DiscretePart
from gmengine.potentials.gaussian_chain import ChainBelief
from gmengine.potentials.stretches import agree
from gmengine.potentials.unfolded import Affine, Unfolded


@dataclass(frozen=True)
class DiscreteMessage:
    variables: tuple[Ref, ...]  # as the last row of the block calls them
    log_table: Array  # (sequences or 1, their joint states)


@dataclass(frozen=True)
class GaussianMessage:
    variables: tuple[Ref, ...]
    given: tuple[Ref, ...]  # discrete variables
    message: ChainBelief  # for each of their configurations, then for each sequence (or one for all)


BoundaryMessage = DiscreteMessage | GaussianMessage


@dataclass(frozen=True)
class BackwardMessage:
    """What all the rows after a block say of its last interface. It holds only under one plan."""

    log_ratios: list[Array]  # for each discrete part: (sequences, joint states) log smoothed / filtered
    coordinates: dict[int, ChainBelief]  # by continuous part: the smoothed coordinates of the filtered belief

    def agrees_with(self, other: "BackwardMessage") -> bool:
        tables_agree = all(map(_agree, self.log_ratios, other.log_ratios))
        return tables_agree and all(map(_agree, self.coordinates.values(), other.coordinates.values()))


def joined_messages(structure: Structure, groups: Sequence[tuple[list[BoundaryMessage], int]]) -> list[BoundaryMessage]:
    """Those of groups of sequences under one plan, each given with their number, as those of all the sequences."""
    messages_in, counts = list[BoundaryMessage](), [count for _, count in groups]
    for same in zip(*(group for group, _ in groups), strict=True):
        if isinstance(first := same[0], DiscreteMessage):
            tables = (
                np.broadcast_to(o.log_table, (n, first.log_table.shape[1])) for o, n in zip(same, counts, strict=True)
            )
            messages_in.append(replace(first, log_table=np.vstack(list(tables))))
        else:
            states = structure.configurations(first.given)
            order = np.argsort(np.concatenate([np.repeat(np.arange(states), n) for n in counts]), kind="stable")
            messages_in.append(
                replace(first, message=ChainBelief.joined([message.message for message in same]).take(order))
            )
    return messages_in


def messages_at(
    structure: Structure, messages: Sequence[BoundaryMessage], count: int, sequences: Ints
) -> list[BoundaryMessage]:
    """From those of `count` sequences, those of some, which may repeat."""
    taken = list[BoundaryMessage]()
    for each in messages:
        if isinstance(each, DiscreteMessage):
            taken.append(replace(each, log_table=each.log_table[sequences % len(each.log_table)]))
        else:
            cases = np.arange(structure.configurations(each.given))[:, None] * count + sequences
            taken.append(replace(each, message=each.message.take(cases.ravel())))
    return taken


def messages_agree(ours: Sequence[BoundaryMessage], theirs: Sequence[BoundaryMessage]) -> bool:
    """To rounding, where both come from one plan."""
    messages = (
        [message.log_table if isinstance(message, DiscreteMessage) else message.message for message in o]
        for o in (ours, theirs)
    )
    return all(map(_agree, *messages))


def _agree(one: Array | ChainBelief, other: Array | ChainBelief) -> bool:
    if isinstance(one, ChainBelief) and isinstance(other, ChainBelief):
        is_proper = one.is_proper and other.is_proper
        distance = between_beliefs(one.packed(), other.packed(), one.mean.shape[1]) if is_proper else np.inf
    else:
        distance = between_tables(np.asarray(one), np.asarray(other), False)
    return agree(distance, in_one_sweep=False)


def as_incoming(evidence: Evidence, refs: Sequence[Ref]) -> list[Ref]:
    nodes = evidence.structure.nodes
    return [ref if nodes[ref.name].per_sequence and nodes[ref.name].discrete else ref.earlier() for ref in refs]


def first_cases(evidence: Evidence, boundary: tuple[Ref, ...]) -> Cases:
    return Cases(evidence, evidence.starts[:-1], boundary)


def _sequence(cases: Cases, held: int) -> Ints:
    return np.arange(len(cases)) % cases.row_count % held


def first_discrete_message(part: DiscretePart, evidence: Evidence, messages_in: Sequence[BoundaryMessage]) -> Array:
    """Logarithms, `(sequences, joint states of the interface)`."""
    cases = first_cases(evidence, part.incoming)
    message, covered = np.zeros(len(cases)), set[Ref]()
    for message_in in messages_in:
        if isinstance(message_in, DiscreteMessage) and set(message_in.variables) & set(part.interface):
            states = cases.configuration(as_incoming(evidence, message_in.variables))
            message += message_in.log_table[_sequence(cases, len(message_in.log_table)), states]
            covered.update(message_in.variables)
    for ref, incoming in zip(part.interface, part.incoming, strict=True):
        if ref not in covered and incoming.lag:
            is_known = evidence.history and ref.name in evidence.history.recent
            known = cases.spread(evidence.column(incoming).values) if is_known else 0
            message[cases.states(incoming) != known] = -np.inf
    return message.reshape(-1, evidence.sequences).T


def first_gaussian_message(
    part: ContinuousPart, evidence: Evidence, messages_in: Sequence[BoundaryMessage]
) -> ChainBelief:
    """For each configuration of the part's boundary, then each sequence."""
    cases, sizes = first_cases(evidence, part.boundary), evidence.structure.sizes(part.interface)
    spans = dict(zip(part.interface, consecutive(sizes), strict=True))
    message = ChainBelief.zeros(len(cases), sum(sizes))
    if evidence.history:
        for ref, span in spans.items():
            message.mean[:, span] = cases.spread(evidence.column(ref.earlier()).values)
    parts = list[tuple[ChainBelief, Ints]]()
    for message_in in messages_in:
        if isinstance(message_in, GaussianMessage) and message_in.variables[0] in spans:
            held = len(message_in.message.mean) // evidence.structure.configurations(message_in.given)
            belief = message_in.message.take(
                cases.configuration(as_incoming(evidence, message_in.given)) * held + _sequence(cases, held)
            )
            entries = np.concatenate([np.arange(spans[ref].start, spans[ref].stop) for ref in message_in.variables])
            message.mean[:, entries], message.flat[:, entries] = belief.mean, belief.flat
            message.factor[:, entries[:, None], entries] = belief.factor
            parts.append((belief, entries))
    if not any(part.unfolded for part, _ in parts):
        return message
    return replace(message, unfolded=tuple(_joined(message, parts, case) for case in range(len(cases))))


def _joined(message: ChainBelief, parts: list[tuple[ChainBelief, Ints]], case: int) -> Unfolded | None:
    """One case of the message, with each part that is unfolded in that form."""
    unfolded = [(belief, entries) for part, entries in parts if isinstance(belief := part.one(case), Unfolded)]
    if not unfolded:
        return None
    is_other = ~np.isin(np.arange(message.mean.shape[1]), np.concatenate([entries for _, entries in unfolded]))
    others = Affine(message.mean[case], message.factor[case] * is_other[:, None], message.flat[case] & is_other)
    whole = Unfolded.of(others, np.ones(len(is_other)))
    for belief, entries in unfolded:
        whole = whole.with_part(belief, entries)
    return whole
