"""Find out why a production plan cannot be met, and mend it."""

import numpy as np

import pierra
from pierra import sets

PRODUCTS = ["chairs", "tables", "shelves"]
USE = {"sawing hours": [1, 3, 2], "assembly hours": [2, 4, 1], "timber": [4, 12, 6]}
ORDERS = {"chairs": 120, "tables": 50}
LAST_MONTH = [100, 40, 30]


def plan(capacity):
    resources = sets.Polyhedron(
        [USE[name] for name in capacity], upper=list(capacity.values()), row_names=list(capacity)
    )
    orders = [
        sets.Box(lower=count, on=[PRODUCTS.index(name)], name=f"orders for {name}")
        for name, count in ORDERS.items()
    ]
    no_negatives = sets.Box(lower=0, on=[2], name="no negative shelves")
    return pierra.Problem([resources, *orders, no_negatives], nearest_to=LAST_MONTH)


capacity = {"sawing hours": 400, "assembly hours": 400, "timber": 2000}
result = pierra.solve(plan(capacity))
assert result.status == "infeasible"
assert pierra.verify(plan(capacity), result)
print(result.message)

capacity["assembly hours"] = 460
result = pierra.solve(plan(capacity))
assert result.status == "solved"
print(
    "With 60 more hours of assembly:", dict(zip(PRODUCTS, np.round(result.x).tolist(), strict=True))
)
