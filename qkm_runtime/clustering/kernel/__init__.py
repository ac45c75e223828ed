"""Kernel k-means in a feature map's space, from measured fidelities with a few landmarks.

A feature map turns a record x into a quantum state, and the *kernel* k(x, y) is the fidelity of two
such states. That is an inner product φ(x)·φ(y) of unit vectors, among which k-means can run. The
whole kernel would take a circuit for every pair of records. Here each record is only compared with
some *landmarks* l₁ ... lₘ, which are records too, and a centre is a combination Σ αⱼ φ(lⱼ) of
them (Nyström's method). The squared distance from a record to a centre c is then

    ‖φ(x) − c‖² = 1 − 2 Σ αⱼ k(x, lⱼ) + ‖c‖²

No centre enters a circuit, so a measured value stays valid for the whole fit. Every kernel value is
measured, and nothing here computes with a record's coordinates.

Start reading at `fit.KernelFit`. Each job goes through these modules in turn:

- `planner` decides which fidelities the job measures, and with how many shots.
- `fidelities` runs its rows, corrects them for each tile's noise, and adds them to a table.
- `centres` turns that table into centres, labels, and the doubt about each label.

`spread` says when a map cannot tell the records apart, and `exact` is the classical comparison.

A constant marked "Derived" follows from the reason beside it. One marked "Tuned" was chosen by
trial on a sampling model of `fake_kingston`, with seeds from 100.
"""
