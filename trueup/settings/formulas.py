"""The formulas that trueup.toml names, for `trueup derive`."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import Field, field_validator

from trueup.correction.equation import split
from trueup.errors import InputError
from trueup.options import Names, listed
from trueup.settings.sections import Section


class FormulaSettings(Section):
    """One ``[[derive]]`` block. It goes by the name on its formula's left."""

    formula: str = Field(description='Such as "d = q - p", which `trueup derive d` computes.')
    inputs: dict[str, str] = Field(
        default={}, description='Such as {p = "probe-1", q = "probe-2"}.'
    )
    by: list[str] = Field(default=[], description="The columns by which samples are paired.")
    every: str | None = Field(default=None, description="Or pair the means over this period.")
    unit: str | None = Field(default=None, description="The results' unit.")

    @field_validator("formula")
    @classmethod
    def _can_be_read(cls, text: str) -> str:
        split(text)
        return text

    @field_validator("by", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given


def chosen(
    blocks: Sequence[FormulaSettings],
    formula: str,
    inputs: Mapping[str, str] | None,
    by: Names,
    every: str | None,
    unit: str | None,
) -> FormulaSettings:
    """The formula as written, or the block of that name, with whatever else was given."""
    if "=" in formula:
        split(formula)  # for its own message
        block = FormulaSettings(formula=formula)
    else:
        names = [split(each.formula)[0] for each in blocks]
        if (found := names.count(formula.strip())) != 1:
            raise InputError(
                f"trueup.toml has {found or 'no'} [[derive]] blocks for {formula!r}. It names: "
                f"{', '.join(names) or 'none'}. Or write a whole formula, such as 'd = q - p'."
            )
        block = blocks[names.index(formula.strip())]
    pairing = {"by": listed(by), "every": every} if by or every else {}
    own = {"inputs": {**block.inputs, **(inputs or {})}, "unit": unit or block.unit}
    return block.model_copy(update=own | pairing)
