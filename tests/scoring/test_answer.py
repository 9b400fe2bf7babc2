"""From simulated tissue shares to the sentences that lead a report."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

from murd.scoring.answer import add_answer
from murd.scoring.results import SEGMENTERS, Report
from murd.scoring.scans import Measurements
from murd.scoring.summary import ScoredScan
from murd.scoring.volumes import add_kept_effects, add_site_shares, share_name
from murd.tables.scans import ScanRecord

RANDOM = np.random.default_rng(0)
SITE = np.repeat([0, 1], 30)
AGES = np.round(RANDOM.uniform(20, 60, 60) + 15 * SITE)
ILL = np.tile([0, 1], 30)
PERSON = RANDOM.normal(0, 1, 60)
AGEING = 0.2 * AGES


def report_of(after, before=AGEING + PERSON + 6 * SITE, people=range(60), keep=()):
    """Each is the CSF that a person has at the cost of grey matter."""
    scans = []
    for n in people:
        versions = {}
        for method, fluid in (("raw", before[n]), ("murd", after[n])):
            shares = {"csf": fluid, "gm": 60 - fluid, "wm": 40.0}
            scores = {share_name(tissue, s): value for tissue, value in shares.items() for s in SEGMENTERS}
            versions[method] = Measurements(scores, [], [], Path())
        covariates = {"age": str(AGES[n]), "group": ["control", "ill"][ILL[n]], "scanner": "xy"[SITE[n]]}
        scans.append(ScoredScan(ScanRecord(n, Path(), "ab"[SITE[n]], f"p{n}", covariates=covariates), versions))
    report = Report("model", "a", ["raw", "murd"], figures={"raw": {}, "murd": {}})
    add_site_shares(report, scans, keep, [])
    add_kept_effects(report, scans, [])
    add_answer(report)
    return report


def test_a_removed_site_and_a_kept_effect_are_said_so():
    report = report_of(AGEING + PERSON)
    assert report.summary["raw"]["site_share_fixed"] > 80 and report.summary["murd"]["site_share_fixed"] < 5
    assert report.summary["murd"]["sd_people_fixed"] == pytest.approx(report.summary["raw"]["sd_people_fixed"])
    assert report.adjusted_for == ["age", "group"]  # the scanner only names the site
    assert "between the sites in scanner count towards" in str(report)
    assert "volumes fell from" in report.answer["murd"][0]
    assert "stayed: it is 100 %" in str(report) and "no clear effect to keep: group" in str(report)
    assert "Whether the effect of scanner: y − x stayed" in report.left_out


def test_an_effect_is_that_of_a_regression_within_sites():
    after = 0.5 * AGEING + PERSON
    effect = report_of(after).kept_effects["murd"]["age"]["fixed"]
    sign = 1 if effect.tissue == "csf" else -1
    fit = sm.OLS(sign * after, sm.add_constant(np.column_stack([AGES, SITE, ILL]))).fit()
    assert effect.after.value == pytest.approx(fit.params[1])
    assert effect.after.interval == pytest.approx(fit.conf_int()[1])
    assert effect.verdict == "shrank" and effect.kept.interval[0] < 50 < effect.kept.interval[1]


def test_making_everyone_alike_is_no_success():
    text = str(report_of(0.05 * PERSON))
    assert "differences between people are now 5 %" in text and "shrank" in text


def test_harm_is_said_so():
    text = str(report_of(2 * AGEING + PERSON + 6 * SITE + 3 * ILL, before=AGEING + PERSON))
    assert "volumes rose from" in text and "grew" in text and "an effect of group: ill − control on" in text


def test_no_change_is_not_called_a_fall():
    before = AGEING + PERSON + SITE
    assert "may be chance" in report_of(before + 0.3 * PERSON[::-1], before).answer["murd"][0]


def test_rescans_are_not_more_people():
    once, twice = (report_of(AGEING + PERSON, people=[*range(60)] * count) for count in (1, 2))
    assert once.figures == twice.figures and once.kept_effects == twice.kept_effects


def test_too_few_people_give_no_share():
    report = report_of(AGEING, people=[0, 1, 30, 31])
    assert "too few" in str(report) and "The site's share of the variance" in report.left_out


def test_a_kept_covariate_that_the_share_cannot_allow_for_is_named():
    assert "between the sites in session, scanner count towards" in str(report_of(AGEING + PERSON, keep=["session"]))
