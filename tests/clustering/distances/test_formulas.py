"""The formulas of the evidence, the probes and the shot policy, on cases worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.distances.correction import MismatchCurve, NoiseCorrection, read_probes
from qkm_runtime.clustering.distances.evidence import Decision, Evidence
from qkm_runtime.clustering.distances.rounds import arrange_round
from qkm_runtime.clustering.distances.shots import ShotPolicy
from qkm_runtime.clustering.meter import Pricing
from qkm_runtime.legacy import EARLIER

IDEAL = NoiseCorrection(np.zeros(2), np.ones(2), np.zeros(2))
PAIR = Shape("direct", 4)
ONE_TILE = np.arange(1)


def tallies(*zeros_and_ones):
    return np.reshape(zeros_and_ones, (-1, 1, 1, 2))


def everything(n_records, k=2):
    return np.ones((n_records, k), dtype=bool)


def decided(*rounds, both_branches=True):
    """One record against two centroids. Each round is its tallies and its tiles' correction."""
    evidence = Evidence(1, 2, MismatchCurve(), both_branches=both_branches)
    for pairs, correction in rounds:
        evidence.add(
            arrange_round(PAIR, everything(1), ONE_TILE, 98, probed=False),
            pairs,
            correction,
            98,
        )
    return evidence.decide(np.zeros((1, 2)), np.ones((1, 2)), np.random.default_rng(0))


def test_confidence_is_the_normal_probability_that_the_scores_are_in_order():
    decision = decided((tallies(79, 19, 69, 29), IDEAL))
    # The smoothed rates are 20/100 and 30/100.
    z = (10 / 98) / np.sqrt((0.2 * 0.8 + 0.3 * 0.7) / 98)
    assert decision.labels.tolist() == [0]
    assert decision.confidence == pytest.approx([norm.cdf(z)])
    assert decision.flip_probability == pytest.approx([norm.sf(z)])


def test_half_the_contrast_is_worth_a_quarter_of_the_shots_and_bias_lowers_only_confidence():
    noisy = NoiseCorrection(np.full(2, 0.1), np.full(2, 0.5), np.full(2, 0.01))
    decision = decided((tallies(79, 19, 69, 29), noisy))
    gap = (10 / 98) / 0.5
    variance = 0.37 / (98 / 4)
    assert decision.flip_probability == pytest.approx([norm.sf(gap / np.sqrt(variance))])
    assert decision.confidence == pytest.approx([norm.cdf(gap / np.sqrt(variance + 0.02))])


def test_rounds_add_up():
    twice = decided(*[(tallies(40, 9, 35, 14), IDEAL)] * 2)
    once = decided((tallies(80, 18, 70, 28), IDEAL))
    assert twice.confidence == pytest.approx(once.confidence)


def test_the_papers_vote_counts_only_the_zeros():
    decision = decided((tallies(24, 0, 39, 50), IDEAL), both_branches=False)
    assert decision.labels.tolist() == [1]
    assert decision.confidence == pytest.approx([norm.cdf(15 / np.sqrt(25 + 40))])


def test_a_pair_with_no_shot_leaves_its_record_unmeasured():
    decision = decided((tallies(90, 8, 0, 0), IDEAL))
    assert decision.unmeasured.tolist() == [True]
    assert decision.confidence.tolist() == [0.5]


def probed(same, opposite):
    round_ = arrange_round(PAIR, everything(1), ONE_TILE, 1000, probed=True)
    assert round_.probes.sign.tolist() == [1, -1]
    return read_probes(round_, tallies(*same, *opposite), MismatchCurve())


def test_probes_give_a_tiles_floor_contrast_and_bias():
    correction = probed((899, 99), (199, 799))
    contrast = 700 / 998
    assert correction.floor == pytest.approx([99 / 998] * 2)
    assert correction.contrast == pytest.approx([contrast] * 2)
    unknown = 0.1 * 0.9 / 999 / 4 + (0.06 * (1 - contrast)) ** 2
    assert correction.bias_variance == pytest.approx([unknown / contrast**2] * 2)


@pytest.mark.parametrize(
    ("same", "opposite"),
    [((54_000, 46_000), (45_000, 55_000)), ((7, 3), (3, 7))],
    ids=["a contrast of 0.09", "0.4, within three standard errors"],
)
def test_a_faint_contrast_counts_as_none(same, opposite):
    assert probed(same, opposite).contrast.tolist() == [0, 0]


PRICING = Pricing(PAIR, 1, 2.0, 1e-4, noisy=False, round_rules=EARLIER[2].round_rules)
POLICY = ShotPolicy(PRICING, None, ONE_TILE, probed=False)


@pytest.mark.parametrize(("n_records", "shots"), [(5, 512), (125, 96), (5000, 16)])
def test_the_first_round_costs_about_what_a_job_does(n_records, shots):
    # 1.2 × 2 s buy 24,000 executions, which is 96 for each of 250 pairs.
    assert POLICY.first_round(everything(n_records)).shots == shots


def test_a_new_run_has_a_smaller_first_round():
    # 0.7 × 2 s buy 14,000 executions, which is 80 for each of 175 pairs.
    policy = replace(POLICY, pricing=replace(PRICING, round_rules=None))
    assert policy.first_round(np.ones((35, 5), dtype=bool)).shots == 80


def next_round(loss, rival):
    rivals = np.zeros((125, 2))
    sure = np.ones(125)
    rivals[:50, 1] = rival
    decision = Decision(np.zeros(125, int), sure, rivals, sure == 0, 1 - sure, loss)
    return POLICY.next_round(
        decision, np.full((125, 2), 96.0), [POLICY.first_round(everything(125))]
    )


def test_another_round_needs_enough_loss_and_enough_doubt():
    # After 4.4 s the loss must reach 0.14 × (2 / 4.4)² = 0.0289, and a rival 96 × 0.0006 = 0.0576.
    assert next_round(loss=0.028, rival=0.06) is None
    assert next_round(loss=0.030, rival=0.05) is None
    round_ = next_round(loss=0.030, rival=0.06)
    assert round_.records.ravel().tolist() == np.repeat(range(50), 2).tolist()
    assert round_.shots == 288


def test_an_assignment_may_take_three_first_rounds_or_256_samples_a_pair():
    assert POLICY.allowance((125, 2)) == 3 * 250 * 96
    assert POLICY.allowance((5000, 2)) == 10_000 * 256
