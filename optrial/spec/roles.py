"""What a spec does with each column of a table, which decides how the column is read."""

from collections.abc import Iterable
from dataclasses import replace

from optrial.formulas.expression import Expression, parse_expression
from optrial.formulas.formula import parse_formula

ID = "id"
"""It names the units, and is kept exactly as typed."""
LABEL = "label"
"""It only names groups or arms, and is read as text."""
GROUP = "group"
"""It names groups in `by` or in an expression. It keeps its type, unless that changes a label."""
GROUP_AND_VALUE = "group and value"
"""As GROUP, but an expression also computes with it, so a word among its numbers is an error."""
OTHER_COLUMNS = "*"
"""With the role GROUP: any other column may be asked for its labels later, as by `by`."""


def parsed(expressions: Iterable[str | None], formulas: Iterable[str | None]) -> list[Expression]:
    """Parse the expressions and the factors of the formulas, skipping any that are None."""
    factors = [factor for text in formulas if text for factor in parse_formula(text).factors]
    return [*(parse_expression(text) for text in expressions if text), *factors]


def without_names(expression: Expression, names: set[str]) -> Expression:
    """Return the expression with these names not counted as columns, as for parameters."""
    columns = tuple("" if name in names else name for name in expression.names)
    return replace(expression, names=columns)


def column_roles(
    id_column: str | None,
    labels: Iterable[str | None],
    expressions: Iterable[Expression],
    subgroups: Iterable[str] = (),
    values: Iterable[str] = (),
) -> dict[str, str]:
    """Give each column that the spec uses its role, by the column's name.

    `labels` are the columns of blocks, strata, clusters and arms, `subgroups` those of `by`, and
    `values` any that are read as numbers outside the expressions.
    """
    grouped = set(subgroups)
    computed = {name.casefold() for name in values}
    named = set(computed)
    for expression in expressions:
        as_labels, as_values = expression.names_by_use()
        grouped |= as_labels
        computed |= {name.casefold() for name in as_values}
        named |= {name.casefold() for name in as_labels | as_values}
    plain = {name for name in labels if name and name.casefold() not in named}
    roles = {
        name: GROUP_AND_VALUE if name.casefold() in computed else GROUP
        for name in sorted(grouped | {name for name in labels if name})
    }
    roles |= dict.fromkeys(sorted(plain), LABEL) | {OTHER_COLUMNS: GROUP}
    return roles | ({id_column: ID} if id_column else {})
