"""How a study's scans differ from those that its sites were fitted on, and which corrections still hold."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from murd.imaging.listing import some_of

# Of a site's scans. With more of them replaced, its correction is that of other data, and may do harm.
_MOST_REPLACED = 0.5


@dataclass(frozen=True)
class FittedScan:
    """All that a fit takes from a scan. None is not known, and is not compared."""

    site: str
    checksum: str  # of its files; empty if they could not be read
    covariates: str | None = None  # a checksum of those that the fit reads
    subject: str | None = None


Scans = Mapping[str, FittedScan]  # by their outputs' names


def under_present_names(then: Scans, now: Scans) -> dict[str, FittedScan]:
    """A scan that was renamed or moved is known by its content."""
    arrived = defaultdict(list)
    for name in sorted(now.keys() - then.keys(), reverse=True):
        arrived[now[name].checksum].append(name)
    arrived.pop("", None)
    return {
        arrived[scan.checksum].pop() if name not in now and arrived.get(scan.checksum) else name: scan
        for name, scan in then.items()
    }


def follow_sites(then: Scans, now: Scans, saved: Collection[str], *, keep_replaced: bool = False) -> dict[str, str]:
    """For each site whose correction still holds, the name that it is saved under.

    A correction follows its scans to a site's new name. It does not hold for a site that scans were moved to or from,
    nor, without `keep_replaced`, for one whose scans were mostly replaced. A site that `now` lacks stays.
    """
    common = then.keys() & now.keys()
    went, came = defaultdict(set), defaultdict(set)
    for name in common:
        went[then[name].site].add(now[name].site)
        came[now[name].site].add(then[name].site)
    sizes = Counter(scan.site for scan in then.values())
    replaced = Counter(then[name].site for name in common if _is_replaced(then[name], now[name]))
    present = {composed(scan.site): scan.site for scan in now.values()}
    found = {}
    for old in saved:
        if not went[old]:
            site = present.get(composed(old), old)
            if not came[site]:
                found[site] = old
            continue
        site, *other_sites = went[old]
        is_stale = not keep_replaced and replaced[old] > _MOST_REPLACED * sizes[old]
        if not other_sites and came[site] == {old} and not is_stale:
            found[site] = old
    return found


def with_sites_renamed(scans: Scans, followed: Mapping[str, str]) -> dict[str, FittedScan]:
    new = {old: site for site, old in followed.items() if site != old}
    return {name: replace(scan, site=new[scan.site]) if scan.site in new else scan for name, scan in scans.items()}


def describe_changes(records: Iterable[Scans], now: Scans, fitted_on: Collection[str]) -> str:
    """In sentences, how `now` differs from any of the records. A new scan counts only if it is among `fitted_on`."""
    added, gone, replaced, moved, edited = (set[str]() for _ in range(5))
    for then in records:
        added.update(name for name in fitted_on if name not in then)
        gone.update(then.keys() - now.keys())
        for name in then.keys() & now.keys():
            old, new = then[name], now[name]
            if _is_replaced(old, new):
                replaced.add(name)
            if composed(old.site) != composed(new.site):
                moved.add(name)
            if old.covariates not in (None, new.covariates) or old.subject not in (None, new.subject):
                edited.add(name)
    sentences = (
        (replaced, "The files of {} were replaced since the fit."),
        (moved, "The site of {} has changed since the fit."),
        (edited, "The covariates of {} have changed since the fit."),
        (gone, "The fit was made with {}, which this run does not have."),
        (added, "The fit was made without {}."),
    )
    return " ".join(sentence.format(some_of(sorted(names))) for names, sentence in sentences if names)


def composed(site: str) -> str:
    """The same for both ways in which an accented letter can be stored."""
    return unicodedata.normalize("NFC", site)


def _is_replaced(old: FittedScan, new: FittedScan) -> bool:
    return bool(new.checksum) and old.checksum != new.checksum
