"""Turn a checkup's measurements into its advice and its verdict.

The first setting, the default delay with spaced tiles, is the *baseline*. A setting's *gain* is the
signal that it gives for a QPU second, divided by the baseline's.
"""

import math
from statistics import median

from qkm_runtime.checkup.bills import (
    ROWS_JOB,
    SHORT_JOB,
    Findings,
    describe_bills,
    measured_row_price,
    shot_price,
)
from qkm_runtime.checkup.dry_run import describe_dry_run
from qkm_runtime.devices.address import RANDOM_DATA_WARNING
from qkm_runtime.devices.prices import SECONDS_PER_ROW
from qkm_runtime.utils.contrast import MIN_CONTRAST

# A setting that keeps less than this share of the baseline's contrast counts as harmful.
_MIN_HARMLESS_SHARE = 0.9
# A harmful setting must gain this many times as much to be advised, since a lower contrast costs
# jobs too, and a fit's probes then have more to correct.
_HARM_PENALTY = 1.5


def draw_conclusions(measurements: Findings) -> Findings:
    """Return the findings: the measurements, with what follows from them.

    That is the `verdict` and its `sentences`, the `advice`, the `seconds_per_row`, and each
    setting's median `contrast` and `gain`.
    """
    row_price = measured_row_price(measurements)
    settings = _rate_settings(measurements["settings"], row_price or SECONDS_PER_ROW)
    baseline = settings[0]
    best = _choose_setting(settings)
    findings: Findings = measurements | {
        "settings": settings,
        "seconds_per_row": row_price,
        "advice": _advice(measurements, best),
    }
    sentences = [
        *_describe_mock(findings),
        *_describe_stop(findings),
        _describe_contrast(baseline),
        *_describe_short_delay(findings),
        *_describe_touching_tiles(settings),
        *describe_dry_run(findings.get("dry_run")),
        *describe_bills(findings, best),
        _describe_choice(best, baseline),
    ]
    return {"verdict": " ".join(sentences), "sentences": sentences, **findings}


def median_contrast(setting: Findings, kind: str = "contrast") -> float:
    """Return the median over a setting's tiles of "contrast", "calibrated" or "rough".

    The first is the measured contrast, and the others are what the two noise models predict.
    """
    return round(float(median(tile[kind] for tile in setting["tiles"])), 4)


def advised_setting(findings: Findings) -> Findings:
    """Return the setting that the advice names."""
    advice = findings["advice"]
    settings: list[Findings] = findings["settings"]
    return next(
        setting
        for setting in settings
        if setting["rep_delay"] == advice["rep_delay"] and setting["tile_gap"] == advice["tile_gap"]
    )


def format_delay(seconds: float) -> str:
    """Format a delay in whole microseconds."""
    return f"{seconds * 1e6:,.0f} µs"


def _rate_settings(settings: list[Findings], row_price: float) -> list[Findings]:
    """Return copies of the settings, each with its median `contrast` and its `gain`."""
    baseline_rate = max(_signal_per_second(settings[0], row_price), 1e-9)
    return [
        setting
        | {
            "contrast": median_contrast(setting),
            "gain": round(_signal_per_second(setting, row_price) / baseline_rate, 2),
        }
        for setting in settings
    ]


def _signal_per_second(setting: Findings, row_price: float) -> float:
    """Return the tiles' total contrast² over a shot's price, as a label needs 1/contrast² shots."""
    signal = sum(max(tile["contrast"], 0) ** 2 for tile in setting["tiles"])
    return float(signal / shot_price(setting, row_price))


def _choose_setting(settings: list[Findings]) -> Findings:
    """Return the setting with the highest gain after the penalty for harm, if it has a signal."""
    baseline = settings[0]

    def score(setting: Findings) -> float:
        penalty = _HARM_PENALTY if _harms_contrast(setting, baseline) else 1
        return float(setting["gain"] / penalty)

    best = max(settings, key=score)
    return best if best["contrast"] >= MIN_CONTRAST else baseline


def _harms_contrast(setting: Findings, baseline: Findings) -> bool:
    return bool(setting["contrast"] < _MIN_HARMLESS_SHARE * baseline["contrast"])


def _advice(measurements: Findings, best: Findings) -> Findings:
    """Return the best setting's delay and gap, and the flags that choose them."""
    settings = measurements["settings"]
    has_short_delay = (
        measurements["refused_delay"]
        or SHORT_JOB in measurements["unchecked"]
        or settings[-1]["rep_delay"] != settings[0]["rep_delay"]
    )
    flags = f"--tile-gap {best['tile_gap']}"
    if has_short_delay:
        flags = f"--rep-delay {best['rep_delay']:g} {flags}"
    return {"rep_delay": best["rep_delay"], "tile_gap": best["tile_gap"], "flags": flags}


def _describe_mock(findings: Findings) -> list[str]:
    if not findings.get("random_data"):
        return []
    return [RANDOM_DATA_WARNING.format(device=findings["backend"])]


def _describe_stop(findings: Findings) -> list[str]:
    if not findings["unchecked"]:
        return []
    subjects = {SHORT_JOB: "the short delay", ROWS_JOB: "the price of a row"}
    missing = " or ".join(subjects[job] for job in findings["unchecked"])
    budget = findings["budget_needed"]
    command = f"`qkm resume` with --max-qpu-seconds {budget}" if budget else "`qkm resume`"
    return [
        f"The checkup stopped before it checked {missing}. {command} goes on, and pays for no job "
        "twice."
    ]


def _describe_contrast(baseline: Findings) -> str:
    """Compare the baseline's measured contrast with what the two noise models predict."""
    measured = median_contrast(baseline)
    calibrated = median_contrast(baseline, "calibrated")
    rough = median_contrast(baseline, "rough")
    # The device gets the benefit of three standard errors of one tile's contrast.
    upper_bound = measured + 3 * math.sqrt((1 - measured**2) / baseline["shots_per_tile"])
    if measured < MIN_CONTRAST:
        meaning = "That is no signal, so do not fit on this device today."
    elif upper_bound >= calibrated:
        meaning = "So the device is as good as it says."
    elif upper_bound >= rough:
        meaning = "So a rehearsal with --noise rough is on the safe side."
    else:
        # Scaling the errors by s raises the contrast to about the power s.
        scale = math.ceil(10 * math.log(measured) / math.log(min(rough, 0.999))) / 10
        meaning = f"That is worse than both: rehearse with --noise rough --noise-scale {scale:g}."
    text = (
        f"The median tile has a contrast of {measured:.2f}, where calibrated noise predicts "
        f"{calibrated:.2f} and rough noise {rough:.2f}. {meaning}"
    )
    n_poor = sum(tile["contrast"] < measured / 2 for tile in baseline["tiles"])
    if n_poor and measured >= MIN_CONTRAST:
        text += f" {n_poor} of the {len(baseline['tiles'])} tiles have under half of that."
    return text


def _describe_short_delay(findings: Findings) -> list[str]:
    if SHORT_JOB in findings["unchecked"]:
        return []
    if findings["refused_delay"]:
        return [f"The device refused a short delay of {format_delay(findings['refused_delay'])}."]
    spaced = [setting for setting in findings["settings"] if setting["tile_gap"]]
    if len(spaced) == 1:
        default_delay = format_delay(spaced[0]["rep_delay"])
        return [f"No delay shorter than the default of {default_delay} is needed."]
    baseline, short = spaced
    effect = _describe_effect(short, baseline)
    return [f"A short delay of {format_delay(short['rep_delay'])} {effect}."]


def _describe_touching_tiles(settings: list[Findings]) -> list[str]:
    baseline, *others = settings
    return [
        f"Letting tiles touch gives {len(setting['tiles'])} in place of {len(baseline['tiles'])}, "
        f"and {_describe_effect(setting, baseline)}."
        for setting in others
        if setting["rep_delay"] == baseline["rep_delay"]
    ]


def _describe_effect(setting: Findings, baseline: Findings) -> str:
    if _harms_contrast(setting, baseline):
        return f"harms the contrast, which falls to {setting['contrast']:.2f}"
    return f"keeps a contrast of {setting['contrast']:.2f}"


def _describe_choice(best: Findings, baseline: Findings) -> str:
    if best is baseline:
        return "Keep to the device's default delay, with spaced tiles."
    delay = "default" if best["rep_delay"] == baseline["rep_delay"] else "short"
    spacing = "spaced" if best["tile_gap"] else "touching"
    return (
        f"Use the {delay} delay with {spacing} tiles: a second of shots then gives "
        f"{best['gain']:.1f} times what the default delay with spaced tiles does."
    )
