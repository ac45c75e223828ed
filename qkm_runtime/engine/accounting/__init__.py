"""The money of a run, in QPU seconds. This package answers four questions.

- What is spent? `costs.Costs` adds up the bills, and forecasts those that are missing.
- What is the worst case? `budget.BilledBudget.worst_case` counts each missing bill at its cap.
- May this job go? `budget.Budget.check` compares it with the budget and the instance's limit.
- What would this work cost? `quotes.Terms.quote` says so for fits, the Sampler and the checkup.

`bills` fetches IBM's bills, with `counter` as a check on them, and `forecasts` learns from them.
The formula that they correct is in `devices/prices.py`.
"""
