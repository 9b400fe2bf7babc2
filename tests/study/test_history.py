"""After any history of a study's scans, its folder equals a fresh run's, or a warning says how it does not."""

import shutil
import tempfile
from pathlib import Path

import studies
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from murd.inference.pipeline import Pipeline

ROUNDING = 0.5  # of 1,000: a site that is fitted again, by the saved effects of the covariates, differs by less
CHOICE = st.integers(0, 99)
SCANNERS = st.sampled_from("abc")
CHANGES = st.lists(
    st.one_of(
        st.tuples(st.just("add"), SCANNERS),
        st.tuples(st.just("replace"), CHOICE, SCANNERS),
        st.tuples(st.just("replace_site"), CHOICE, SCANNERS),
        st.tuples(st.just("relabel"), CHOICE, st.sampled_from("abx")),
        st.tuples(st.just("rename_site"), CHOICE),
        st.tuples(st.just("delete"), CHOICE),
    ),
    min_size=1,
    max_size=2,
)


class History(RuleBasedStateMachine):
    """`scans` has each person's site and the scanner that their file shows. Every step ends with a run."""

    fresh_runs = {}

    @initialize(source=st.sampled_from(["site", "site", "scan"]))
    def begin(self, source):
        self.folder = Path(tempfile.mkdtemp())
        self.source = source
        self.scans = {0: ("a", "a"), 1: ("a", "a"), 2: ("b", "b"), 3: ("b", "b")}
        self.states = []  # of every run since the fit was made
        self.run()

    def teardown(self):
        if hasattr(self, "folder"):
            shutil.rmtree(self.folder)

    @rule(changes=CHANGES)
    def change(self, changes):
        for name, *arguments in changes:
            getattr(self, name)(*arguments)
        self.run()

    @precondition(lambda self: len(self.states) > 1)
    @rule()
    def undo(self):
        self.scans = dict(self.states[-2])
        self.run()

    @precondition(lambda self: len(self.states) > 2)
    @rule()
    def do_as_the_warnings_say(self):
        (self.folder / "out/styles/fit-1.json").unlink()
        for leftover in self.result.leftovers:
            leftover.unlink()
        self.states = []
        assert self.run(), "it now equals a fresh run"

    def person(self, choice):
        return sorted(self.scans)[choice % len(self.scans)]

    def add(self, scanner):
        self.scans[max(self.scans) + 1] = (scanner, scanner)

    def replace(self, choice, scanner):
        self.scans[self.person(choice)] = (self.scans[self.person(choice)][0], scanner)

    def replace_site(self, choice, scanner):
        chosen = self.scans[self.person(choice)][0]
        self.scans = {n: (site, scanner if site == chosen else old) for n, (site, old) in self.scans.items()}

    def relabel(self, choice, site):
        self.scans[self.person(choice)] = (site, self.scans[self.person(choice)][1])

    def rename_site(self, choice):
        chosen = self.scans[self.person(choice)][0]
        self.scans = {n: (f"{site}2" if site == chosen else site, scanner) for n, (site, scanner) in self.scans.items()}

    def delete(self, choice):
        if len(self.scans) > 3:
            del self.scans[self.person(choice)]

    def run(self):
        for person, (_, scanner) in self.scans.items():
            studies.put(self.folder / f"{person}.nii", studies.scan(person, scanner))
        lines = [f"{person}.nii,{site}" for person, (site, _) in sorted(self.scans.items())]
        table = studies.put(self.folder / "scans.csv", "\n".join(["path,site", *lines]))
        self.result, said = studies.study(table, self.folder / "out", source=self.source)
        self.states.append(dict(self.scans))

        held = studies.images(self.folder / "out")
        wanted = [f"{person}_murd.nii.gz" for person in sorted(self.scans)]
        assert [row["path"] for row in studies.rows(self.folder / "out/harmonized.csv")] == wanted
        extra = sorted(held.keys() - set(wanted))
        assert [path.name for path in self.result.leftovers] == extra and all(name in said for name in extra[:5])

        is_as_fresh = studies.are_alike({name: held[name] for name in wanted}, self.fresh(table), ROUNDING)
        if not is_as_fresh:
            (caveat,) = [line for line in said.splitlines() if "differ from those of a fresh run" in line]
            changed = {n for then in self.states for n in {*then, *self.scans} if then.get(n) != self.scans.get(n)}
            named = {n for n in range(20) if f" {n}_murd" in caveat}
            assert named and named <= changed, caveat
        if all(then == self.scans for then in self.states):
            assert "fresh run" not in said
        return is_as_fresh

    def fresh(self, table):
        key = (self.source, *sorted(self.scans.items()))
        if key not in self.fresh_runs:
            with tempfile.TemporaryDirectory() as out:
                studies.study(table, out, source=self.source)
                self.fresh_runs[key] = studies.images(Path(out))
        return self.fresh_runs[key]


def test_the_folder_equals_a_fresh_runs_or_a_warning_says_how_it_does_not(monkeypatch):
    # The same few scans come up again and again, and nobody looks at the page.
    seen, inspect = {}, Pipeline.inspect

    def inspect_once(self, image, mask=None):
        content = Path(image).read_bytes()
        return seen.get(content) or seen.setdefault(content, inspect(self, image, mask))

    monkeypatch.setattr(Pipeline, "inspect", inspect_once)
    monkeypatch.setattr("murd.study.page.write_study_page", lambda *_, **__: None)
    run_state_machine_as_test(History, settings=settings(max_examples=10, stateful_step_count=6))
