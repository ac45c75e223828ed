"""From a checkup's figures to its advice and its sentences. All are plain JSON values."""

import math
from statistics import median

from qkm_runtime.checkup.bills import ROWS_JOB, SHORT_JOB, Findings, on_bills, row_price, shot_price
from qkm_runtime.devices.prices import SECONDS_PER_ROW

# At this contrast a tile needs a hundred times the shots of a sound one.
_NO_SIGNAL = 0.1
# A setting that keeps less than this share of the contrast must gain this much more to be advised,
# since a lower contrast costs jobs too, and a fit's probes then have more to correct.
_HARMLESS, _GAIN_FOR_HARM = 0.9, 1.5


def concluded(measured: Findings) -> Findings:
    """With `seconds_per_row`, each setting's `gain`, the `advice` and the `verdict`."""
    per_row = row_price(measured)
    settings = [each | {"contrast": typical(each)} for each in measured["settings"]]
    worths = [_worth(each, per_row or SECONDS_PER_ROW) for each in settings]
    for setting, worth in zip(settings, worths, strict=True):
        setting["gain"] = round(worth / max(worths[0], 1e-9), 2)
    usual = settings[0]
    best = max(settings, key=lambda s: s["gain"] / _GAIN_FOR_HARM ** _is_harmed(s, usual))
    best = best if best["contrast"] >= _NO_SIGNAL else usual
    advice = {name: best[name] for name in ("rep_delay", "tile_gap")}
    untried = measured["refused_delay"] or SHORT_JOB in measured["unchecked"]
    has_choice = untried or settings[-1]["rep_delay"] != usual["rep_delay"]
    delay_flag = f"--rep-delay {best['rep_delay']:g} " if has_choice else ""
    advice["flags"] = f"{delay_flag}--tile-gap {best['tile_gap']}"
    found: Findings = measured | {
        "settings": settings,
        "seconds_per_row": per_row,
        "advice": advice,
    }
    sentences = [
        *_on_stop(found),
        _on_contrast(usual),
        *[_on_delay(found)] * (SHORT_JOB not in found["unchecked"]),
        *_on_touching(settings),
        *on_bills(found, best),
        _on_choice(best, usual),
    ]
    return {"verdict": " ".join(sentences), "sentences": sentences, **found}


def typical(setting: Findings, figure: str = "contrast") -> float:
    return round(float(median(tile[figure] for tile in setting["tiles"])), 4)


def advised(found: Findings) -> Findings:
    """The setting that the advice names."""
    names = ("rep_delay", "tile_gap")
    settings: list[Findings] = found["settings"]
    return next(s for s in settings if all(s[n] == found["advice"][n] for n in names))


def microseconds(seconds: float) -> str:
    return f"{seconds * 1e6:,.0f} µs"


def _worth(setting: Findings, per_row: float) -> float:
    """Signal for a second. A label's shots go as 1/contrast², and a short row shares its price."""
    signal = sum(max(tile["contrast"], 0) ** 2 for tile in setting["tiles"])
    return float(signal / shot_price(setting, per_row))


def _is_harmed(setting: Findings, usual: Findings) -> bool:
    return bool(setting["contrast"] < _HARMLESS * usual["contrast"])


def _on_contrast(usual: Findings) -> str:
    seen, calibrated, rough = (typical(usual, name) for name in ("contrast", "calibrated", "rough"))
    # Three standard errors of one tile's figure.
    doubt = 3 * math.sqrt((1 - seen**2) / usual["shots_per_tile"])
    if seen < _NO_SIGNAL:
        meaning = "That is no signal, so do not fit on this device today."
    elif seen + doubt >= calibrated:
        meaning = "So the device is as good as it says."
    elif seen + doubt >= rough:
        meaning = "So a rehearsal with --noise rough is on the safe side."
    else:
        scale = math.ceil(10 * math.log(seen) / math.log(min(rough, 0.999))) / 10
        meaning = f"That is worse than both: rehearse with --noise rough --noise-scale {scale:g}."
    poor = sum(tile["contrast"] < seen / 2 for tile in usual["tiles"]) * (seen >= _NO_SIGNAL)
    return (
        f"The median tile has a contrast of {seen:.2f}, where calibrated noise predicts "
        f"{calibrated:.2f} and rough noise {rough:.2f}. {meaning}"
        + f" {poor} of the {len(usual['tiles'])} tiles have under half of that."
        * bool(poor)
    )


def _on_delay(found: Findings) -> str:
    usual, *others = (each for each in found["settings"] if each["tile_gap"])
    if found["refused_delay"]:
        return f"The device refused a short delay of {microseconds(found['refused_delay'])}."
    if not others:
        return f"No delay shorter than the default of {microseconds(usual['rep_delay'])} is needed."
    return f"A short delay of {microseconds(others[0]['rep_delay'])} {_effect(others[0], usual)}."


def _on_touching(settings: list[Findings]) -> list[str]:
    usual = settings[0]
    return [
        f"Letting tiles touch gives {len(each['tiles'])} in place of {len(usual['tiles'])}, and "
        f"{_effect(each, usual)}."
        for each in settings[1:]
        if each["rep_delay"] == usual["rep_delay"]
    ]


def _effect(setting: Findings, usual: Findings) -> str:
    if _is_harmed(setting, usual):
        return f"harms the contrast, which falls to {setting['contrast']:.2f}"
    return f"keeps a contrast of {setting['contrast']:.2f}"


def _on_stop(found: Findings) -> list[str]:
    if not found["unchecked"]:
        return []
    names = {SHORT_JOB: "the short delay", ROWS_JOB: "the price of a row"}
    missing = " or ".join(names[job] for job in found["unchecked"])
    budget = f" with --max-qpu-seconds {found['budget_needed']}" * bool(found["budget_needed"])
    return [
        f"The checkup stopped before it checked {missing}. `qkm resume`{budget} goes on, and pays "
        "for no job twice."
    ]


def _on_choice(best: Findings, usual: Findings) -> str:
    if best is usual:
        return "Keep to the device's default delay, with spaced tiles."
    delay = "the default delay" if best["rep_delay"] == usual["rep_delay"] else "the short delay"
    return (
        f"Use {delay} with {'spaced' if best['tile_gap'] else 'touching'} tiles: a second of shots "
        f"then gives {best['gain']:.1f} times what the default delay with spaced tiles does."
    )
