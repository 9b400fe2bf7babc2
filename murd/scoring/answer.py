"""The sentences that lead an evaluation: did the site's share of the variance fall, and did the effects stay?"""

from murd.scoring.results import SEGMENTERS, Estimate, KeptEffect, Report

TISSUE_NAMES = {"csf": "CSF", "gm": "grey matter", "wm": "white matter"}
_USUAL_SPREAD = (0.5, 1.5)  # times that between people before; beyond this, a site's share moves for that reason
_VERDICTS = {"stayed": "stayed", "shrank": "shrank", "grew": "grew", "uncertain": "may or may not have stayed"}


def add_answer(report: Report) -> None:
    """MURD's answer comes first."""
    for method in sorted(report.methods[1:], key=lambda method: method != "murd"):
        report.answer[method] = [*_site_sentences(report, method), *_effect_sentences(report, method)]
        report.answer[method] += _retest_sentences(report, method)
    if report.figures["raw"].keys() & {"site_share_fixed", "retest_fixed"} or report.kept_effects:
        report.caveats.insert(0, "Brackets hold 95 % intervals.")
    if report.source == "site":
        report.caveats.append(
            "Each site's correction was fitted on these same scans, as in a study. "
            "Later scans from these sites may agree less."
        )


def _site_sentences(report: Report, method: str) -> list[str]:
    before, after = report.figures["raw"], report.figures[method]
    if "site_share_fixed" not in before:
        return [
            "The table has too few subjects or sites to measure the site's share of the variance in tissue volumes."
        ]
    sentences = []
    for segmenter in SEGMENTERS:
        old, new = (figures[f"site_share_{segmenter}"].value for figures in (before, after))
        fall = after[f"site_share_fall_{segmenter}"]
        start = f"Under the {segmenter} segmenter, the site's share of the variance in tissue volumes"
        change = f"from {old:.0f} % to {new:.0f} %"
        if fall.interval is None:
            sentences.append(f"{start} went {change}. There are too few subjects to tell that from chance.")
        elif fall.interval[0] > 0:
            sentences.append(f"{start} fell {change}, by {fall.value:.0f} points ({_span(*fall.interval)}).")
        elif fall.interval[1] < 0:
            rise = _span(-fall.interval[1], -fall.interval[0])
            sentences.append(f"{start} rose {change}, by {-fall.value:.0f} points ({rise}).")
        else:
            sentences.append(
                f"{start} went {change}. With {fall.subjects} subjects that may be chance: the interval runs from a "
                f"fall of {fall.interval[1]:.0f} points to a rise of {abs(fall.interval[0]):.0f}."
            )
        old, new = (figures[f"sd_people_{segmenter}"].value for figures in (before, after))
        if old and not _USUAL_SPREAD[0] <= new / old <= _USUAL_SPREAD[1]:
            sentences[-1] += f" But the differences between people are now {100 * new / old:.0f} % of what they were."
    return sentences


def _retest_sentences(report: Report, method: str) -> list[str]:
    before, after = report.figures["raw"], report.figures[method]
    sentences = []
    for segmenter in SEGMENTERS if "retest_fixed" in before else ():
        old, new = (figures[f"retest_{segmenter}"].value for figures in (before, after))
        change = after[f"retest_change_{segmenter}"]
        span = (
            f"{change.interval[0]:z.2f} to {change.interval[1]:z.2f}"
            if change.interval
            else "one person gives no interval"
        )
        sentences.append(
            f"Under the {segmenter} segmenter, the test–retest difference in tissue volumes at one site went from "
            f"{old:.2f} % to {new:.2f} % of the brain, a change of {change.value:z.2f} ({span})."
        )
    return sentences


def _effect_sentences(report: Report, method: str) -> list[str]:
    effects = report.kept_effects.get(method, {})
    if not effects:
        return ["The table has no covariate whose effect can be measured within sites."]
    sentences = [
        f"Under the {segmenter} segmenter, {_describe(label, effect)}"
        for label, by_segmenter in effects.items()
        for segmenter, effect in by_segmenter.items()
        if effect.verdict != "not seen"
    ]
    if unseen := [label for label, found in effects.items() if all(e.verdict == "not seen" for e in found.values())]:
        sentences.append(f"These covariates had no clear effect to keep: {'; '.join(unseen)}.")
    return sentences


def _describe(label: str, effect: KeptEffect) -> str:
    subject = f"effect of {label} on {TISSUE_NAMES[effect.tissue]}"
    if effect.kept is None:
        return f"an {subject} appeared that was not clear before."
    return f"the {subject} {_VERDICTS[effect.verdict]}: it is {_percent(effect.kept)} of what it was."


def _percent(estimate: Estimate) -> str:
    return f"{round(estimate.value)} %" + (f" ({_span(*estimate.interval)})" if estimate.interval else "")


def _span(low: float, high: float) -> str:
    return f"{round(low)} to {round(high)}"
