"""The printed names that a user gives to variables, levels and experiments."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import pandas as pd

from pseudolik.base.messages import InputError, listing, show, warn
from pseudolik.inference.record.estimands import UnlikeCodings
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.fitted_terms import lacking_at_sites
from pseudolik.inputs.formula.contrasts import FactorCode, TermCode
from pseudolik.inputs.formula.factors import PLACEHOLDER

TIMES = " \u00d7 "
_NAMED = 12  # items of a list; the rest are counted

_IN_USE: ContextVar[Mapping[str, str]] = ContextVar("printed_names")


def printed(name: str) -> str:
    """Return the printed form of a name, by the `Labels` that are `in_use`."""
    return _IN_USE.get({}).get(name, name)


def joined(items: Sequence[str]) -> str:
    """Join with "and", and with semicolons if the items have commas of their own."""
    if len(items) > _NAMED:
        items = [*items[:_NAMED], f"{len(items) - _NAMED:,} more"]
    if len(items) < 2:
        return "".join(items)
    gap = "; " if any("," in item for item in items) else ", "
    return f"{gap.join(items[:-1])}{'; and ' if gap == '; ' else ' and '}{items[-1]}"


class Piece(NamedTuple):
    """One factor's part in a column of the design."""

    code: FactorCode
    suffix: str  # such as "[T.b]", or "" for a plain number

    @property
    def level(self) -> Any:
        """The level that the column marks, or None if it marks none."""
        names = self.suffix[1:-1], self.suffix[1:-1].removeprefix("T.")
        return next((a for name in names for a in self.code.levels or () if str(a) == name), None)


def pieces(term: TermCode, label: str) -> list[Piece]:
    """Take one of a term's labels apart, such as ``f[T.b]:x``."""
    for block in term.blocks:
        codes = [term.factors[position] for position, _ in block]
        pattern = ":".join(rf"{re.escape(code.label)}(\[.*\])?" for code in codes)
        if match := re.fullmatch(pattern, label, re.DOTALL):
            return [Piece(c, suffix or "") for c, suffix in zip(codes, match.groups(), strict=True)]
    return [Piece(term.factors[0], "")]


def variable_of(code: FactorCode) -> str | None:
    """Return the variable that a factor stands for: itself, its levels, or a spline of it."""
    factor = code.expression.factor
    stands_for_it = re.fullmatch(r"((C|bs|cr|cc|poly)\(_column0_[,)].*)?", factor.code)
    return factor.columns[0] if stands_for_it and len(factor.columns) == 1 else None


class Labels:
    """A name without a label stays as it is, so one dict can serve several fits."""

    def __init__(self, record: FitRecord, given: Any) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(
                f"labels must be a dict such as {{'age': 'Age, years'}}, not {show(given)}."
            )
        self._record = record
        self._names: dict[str | tuple[str, ...], str] = {}
        for key, text in (given or {}).items():
            if not isinstance(text, str):
                raise InputError(
                    f"The label of {show(key)} must be text, not {show(text)}. For a level, use "
                    f"the key ({show(key)}, level)."
                )
            self._names[tuple(map(str, key)) if isinstance(key, tuple) else str(key)] = text
        self._warn_of_slips()
        for e in record.experiments:  # cbind(yes, no), named "yes + no", takes the label of yes.
            if e.response_name.startswith(f"{e.event} + ") and str(e.event) in self._names:
                self._names.setdefault(e.response_name, self._names[str(e.event)])

    def _terms(self) -> Iterator[TermCode]:
        return (term for e in self._record.experiments for term in e.model_columns.recipe.terms)

    def _warn_of_slips(self) -> None:
        """Warn of a key that names nothing here, but nearly names something that has no label."""
        if not self._names:
            return
        record = self._record
        codes = [code for term in self._terms() for code in term.factors]
        known = {*record.param_slices, *(e.response_name for e in record.experiments)}
        known |= {name for code in codes for name in (code.label, *code.expression.factor.columns)}
        known |= {str(level) for code in codes for level in code.levels or ()}
        unlabelled = {name.casefold(): name for name in sorted(known) if name not in self._names}
        candidates = " ".join(label for e in record.experiments for label in e.measured)
        levels: dict[str | None, set[str]] = {}
        for code in (code for code in codes if code.levels):
            levels.setdefault(variable_of(code), set()).update(map(str, code.levels or ()))
        for key in self._names:
            if not isinstance(key, str) and key[-1] not in levels.get(key[0], key):
                warn(
                    f"labels names the level {show(key[-1])} of {show(key[0])}, which has only "
                    f"{listing(sorted(levels[key[0]]))} in this fit."
                )
            name = key if isinstance(key, str) else key[0]
            if name not in known and name not in candidates:
                for near in difflib.get_close_matches(name.casefold(), unlabelled, 1, 0.85):
                    warn(
                        f"labels has the key {show(name)}, which names nothing in this fit. Did "
                        f"you mean {show(unlabelled[near])}?"
                    )

    def name(self, name: Any) -> str:
        """Return that of a variable or an experiment."""
        return self._names.get(str(name), str(name))

    def experiment(self, experiment: ExperimentRecord) -> str:
        """Unless it has a label of its own, a site's is made of its response's and its level's."""
        if experiment.site is None or experiment.name in self._names:
            return self.name(experiment.name)
        site = self.level(self._record.by, experiment.site)
        if experiment.name == experiment.site:
            return site
        response = experiment.name.removesuffix(experiment.site)[:-1]
        is_labelled = site != experiment.site or response in self._names
        return f"{self.name(response)}, {site}" if is_labelled else experiment.name

    @property
    def subjects(self) -> str:
        """What the independent units are called."""
        record = self._record
        is_survey = any(e.sampled or e.n_strata for e in record.experiments)
        usual = "Sampling units" if is_survey and record.n_repeated else "Subjects"
        return self._names.get("Subjects", usual)

    def predictor(self, name: str) -> str:
        terms = (term for term in self._terms() if term.name == name)
        return next(map(self.term, terms), self.name(name))

    def lacking(self) -> Iterator[str]:
        """Say which terms some sites have no estimate of."""
        by_sites: dict[tuple[str, ...], list[str]] = {}
        for term, sites in lacking_at_sites(self._record.experiments).items():
            by_sites.setdefault(tuple(sites), []).append(self.predictor(term))
        for names, terms in by_sites.items():
            where = joined([self.experiment(self._record.experiment(name)) for name in names])
            yield (
                f"The model of {where} leaves out {joined(terms)}, for want of measurements or of "
                "variation there."
            )

    def level(self, variable: str | None, level: Any) -> str:
        return self._names.get((str(variable), str(level)), self.name(level))

    def has_level(self, variable: str | None, level: Any) -> bool:
        return (str(variable), str(level)) in self._names

    def factor(self, code: FactorCode) -> str:
        """A transform keeps its function, as in ``log(Dose)``, unless it has a label of its own."""
        factor = code.expression.factor
        if factor.label in self._names:
            return self.name(factor.label)
        if (variable := variable_of(code)) is not None:
            return self.name(variable)
        if not any(column in self._names for column in factor.columns):
            return factor.label
        text = re.sub(r"\bnp\.", "", re.sub(r"^I\((.*)\)$", r"\1", factor.code))
        return PLACEHOLDER.sub(lambda match: self.name(factor.columns[int(match[1])]), text)

    def term(self, term: TermCode) -> str:
        return self._names.get(term.name) or TIMES.join(map(self.factor, term.factors))

    def part(self, piece: Piece) -> str:
        """Return its level, or else its suffix. A number with labelled levels stands at 1."""
        variable = variable_of(piece.code)
        level = 1 if not piece.suffix and self.has_level(variable, 1) else piece.level
        return piece.suffix if level is None else self.level(variable, level)

    def column(self, term: TermCode, label: str) -> str:
        def whole(piece: Piece) -> str:
            part = self.part(piece)
            gap = "" if not part else " " if part == piece.suffix else ": "
            return self.factor(piece.code) + gap + part

        is_named = label in self._names and not self.has_level(label, 1)
        return self._names[label] if is_named else TIMES.join(map(whole, pieces(term, label)))

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Let `printed` give these labels, to the summary or the plot that is being made."""
        token = _IN_USE.set(self._printed_names())
        try:
            yield
        finally:
            _IN_USE.reset(token)

    def of_estimates(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the labels of means or effects, with levels and names as they are printed."""
        if not self._names:
            return rows
        experiments = {e.name: e for e in self._record.experiments}
        plain = {key: text for key, text in self._names.items() if isinstance(key, str)}
        names = plain | {name: self.experiment(e) for name, e in experiments.items()}
        records = []
        for row in rows.to_dict("records"):
            own = experiments.get(row.get("experiment", ""))
            variables = {"contrast": row.get("variable"), "class": own and own.response_name}
            for column, value in row.items():
                variable = str(variables.get(column, column))
                levels = {k[1]: text for k, text in self._names.items() if k[:-1] == (variable,)}
                is_name = column in ("experiment", "variable")
                row[column] = _in_contrast(value, names if is_name else plain | levels)
            records.append(row)
        return pd.DataFrame(records, rows.index, rows.columns)

    def _printed_names(self) -> dict[str, str]:
        """Return the printed form of each name that a summary or a plot can show."""
        if not self._names:
            return {}
        record = self._record
        names = {key: text for key, text in self._names.items() if isinstance(key, str)}
        for experiment in record.experiments:
            recipe, equations = experiment.model_columns.recipe, experiment.family.equations
            classes = [f" ({self.level(experiment.response_name, c)})" for c in equations.classes]
            columns = {"Intercept": self.name("Intercept")}
            for term in recipe.terms:
                names[term.name] = self.term(term)
                columns |= {label: self.column(term, label) for label in term.labels}
            names |= columns | {experiment.name: self.experiment(experiment)}
            for label, text in columns.items():
                by_class = zip(equations.labelled([label]), classes or [""], strict=True)
                names |= {parameter: text + suffix for parameter, suffix in by_class}
        rows = UnlikeCodings.of(record).row_labels(record.labels)
        for label, row in zip(record.labels, rows, strict=True):
            names[row] = names.get(label, label) + row[len(label) :]
        return names


def _in_contrast(value: Any, names: Mapping[str, str]) -> Any:
    """Replace a whole value, or each side of a contrast such as "c - a" or "(b / a) / (d / c)"."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    either = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    pattern = rf"(?:^|(?<= [-/] )|(?<=\())(?:{either})(?=$| [-/] |\))"
    replaced = re.sub(pattern, lambda found: names[found[0]], text)
    return value if replaced == text else replaced
