from support import fit
from totals.layouts import published
from totals.test_combinations import EQUATION, HEAD

from emdsl.pipeline import costs


def test_costs_are_skipped_with_a_word_in_a_large_table(monkeypatch):
    table, model = published(0, areas=4), f"{HEAD}; method em; {EQUATION}"
    assert fit(model, table).constraints.cost.notna().all()
    monkeypatch.setattr(costs, "MOST_CELLS_PRICED", 5)
    result = fit(model, table)
    assert "costs are skipped" in result.summary() and result.to_dict()["constraints"][0]["cost_skipped"]
