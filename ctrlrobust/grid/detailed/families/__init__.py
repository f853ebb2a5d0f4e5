"""PSS/E's device models as block diagrams, one family to a file.

Each is in per unit of its own machine base, and its fields have PSS/E's names and order.
"""

from ctrlrobust.grid.detailed.families import (
    governors,
    inverters,
    machines,
    rotating_exciters,
    shunts,
    stabilisers,
    static_exciters,
    wind,
)

_FAMILIES = (
    machines,
    rotating_exciters,
    static_exciters,
    stabilisers,
    governors,
    inverters,
    wind,
    shunts,
)

#: Every model, by each of the names that it has in a .dyr file.
MODELS = {name: model for family in _FAMILIES for name, model in family.FAMILY.models.items()}
