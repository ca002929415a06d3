"""Matching a table's labels with the names that are wanted, and saying what does not match."""

from __future__ import annotations

import difflib
import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.scenarios import quality
from dmpc_pyomo.scenarios.header import LONGEST_NAME, SignalNames, name_and_unit
from dmpc_pyomo.scenarios.remarks import names_remarks
from dmpc_pyomo.scenarios.table import CellTable, quoted
from dmpc_pyomo.scenarios.units import names_units

_log = logging.getLogger("dmpc_pyomo")

_ADDED_BY_A_RUN = re.compile(r".*\.(estimate|move|use|capacity)")
_MISTYPED = 0.8  # difflib's ratio for one wrong letter in five
_KINDS = {False: "a signal of the flowsheet", True: "an input, a signal or a measurement"}  # by whether in a record
_HOW = "Say which is which, as in dmpc.Data(..., columns={'TI101.PV': 'tank.T'})."


class Renaming(NamedTuple):
    name: str  # the flowsheet's
    unit: str | None  # that the user says the column is in


def renamings(
    columns: Mapping[str, str] | None, wanted: Sequence[str], outline: Outline | None, is_record: bool
) -> dict[str, Renaming]:
    """What each label to look for stands for.

    One `Data` may serve several jobs, so its `columns` may have names that this one has no use for: any of the
    flowsheet's, with a warning, or any at all if there is no flowsheet.
    """
    if columns is None:
        return {name: Renaming(name, None) for name in wanted}
    names = SignalNames(wanted)
    others = SignalNames(one.name for one in outline.quantities) if outline else None
    renamed: dict[str, Renaming] = {}
    labels: dict[str, str] = {}
    unused = []
    for label, text in columns.items():
        is_other = others is not None and others.is_whole(text) and not names.is_whole(text)
        found = [] if is_other else names.matches(text)
        if len(found) == 1:
            unit = None if names.is_whole(text) or text == label else name_and_unit(text)[1]
            renamed[label] = Renaming(found[0], unit)
            if labels.setdefault(found[0], label) != label:
                raise DmpcError(f"columns gives '{found[0]}' both '{labels[found[0]]}' and '{label}'. Keep one.")
        elif found or not (others.matches(text) if others else is_record):
            raise _not_wanted(label, text, names, is_record)
        else:
            unused.append(text)
    if not renamed:
        label, text = next(iter(columns.items()))
        raise _not_wanted(label, text, names, is_record)
    if unused and outline:
        _log.warning(
            "Of the names in columns, %s cannot be used here: each must be %s.", listing(unused), _KINDS[is_record]
        )
    return renamed


def _not_wanted(label: str, text: str, names: SignalNames, is_record: bool) -> DmpcError:
    advice = suggestion(text[:LONGEST_NAME], names.exact)
    if label != text and names.matches(label):
        advice = f"The table's name comes first, as in {{{text!r}: {label!r}}}."
    return DmpcError(f"columns has {quoted(text)}, which is not {_KINDS[is_record]}. {advice}")


def check_present(
    table: CellTable,
    labels: Sequence[Any],
    names: SignalNames,
    renamed: Mapping[str, Renaming],
    required: Sequence[str],
    needs_all: bool,
) -> None:
    """Refuse a table that lacks a `required` name, or with `needs_all` any of the `names`."""
    if not labels:
        raise table.error(table.header, "there is a header but no rows. Add a row for each reading.")
    given = [one.name for one in renamed.values()]
    for name in required:
        if name not in given:
            raise DmpcError(f"columns gives no column for '{name}'. {suggestion(name, given)}")
    present = {name for label in labels for name in names.matches(label)}
    unused = [str(label)[:LONGEST_NAME] for label in labels if not names.matches(label)]
    for label, one in renamed.items():
        if label not in present and (needs_all or one.name in required):
            advice = nearest_label(label, unused or [str(label) for label in labels])
            advice += "" if needs_all else f" {_HOW}"
            raise table.error(table.header, f"there is no column or tag {quoted(label)}. {advice}")
    if not present:
        raise table.error(
            table.header, f"none of {listing(unused)} is one of the flowsheet's names, {listing(names.exact)}. {_HOW}"
        )


def nearest_label(typed: str, labels: Sequence[str]) -> str:
    """As `suggestion`, but a label's unit and its letter case do not make it seem far."""
    bare = {name_and_unit(label)[0].casefold(): label for label in labels}
    bare |= {label.casefold(): label for label in labels}
    nearest = difflib.get_close_matches(typed[:LONGEST_NAME].casefold(), bare, n=1)
    return f"Did you mean '{bare[nearest[0]]}'?" if nearest else suggestion(typed[:LONGEST_NAME], labels)


def check_others(table: CellTable, labels: Sequence[Any], names: SignalNames, outline: Outline) -> None:
    """A record may have more than is wanted. Refuse what looks like a mistyped name, and warn of what is unknown."""
    known = SignalNames([*names.exact, *(one.name for one in outline.quantities)])
    present = {name for label in labels for name in names.matches(label)}
    absent = SignalNames(name for name in names.exact if name not in present)
    unknown = [str(label) for label in labels if not known.matches(label) and not _is_expected(label)]
    for label in unknown:
        if absent.is_near(label, _MISTYPED):
            advice = nearest_label(name_and_unit(label)[0], list(absent.exact))
            raise table.error(
                table.header,
                f"{quoted(label)} is not a name in the flowsheet. {advice} Rename it, or pick the columns to read "
                "with dmpc.Data(..., columns=).",
            )
    if unknown:
        table.warn(f"the flowsheet has no {listing(unknown)}, so they are not read. {_HOW}")


def _is_expected(label: Any) -> bool:
    is_quality = quality.quality_subject(label) is not None
    return is_quality or names_remarks(label) or names_units(label) or bool(_ADDED_BY_A_RUN.fullmatch(str(label)))
