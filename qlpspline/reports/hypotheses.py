"""Wald tests of linear hypotheses Rθ = q, given as matrices or as text."""

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, special

import qlpspline._arguments as arguments
from qlpspline._errors import InputError, InputTypeError, QLPSplineWarning, unknown_name
from qlpspline.core.arrays import Array
from qlpspline.model.fit import Fit

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NAME = re.compile(r"`[^`]*`|[\w.]+(\[[^\]]*\])?")
_SIGN = re.compile(r"==|[-+*/(),=]")
_DEEPEST = 50
_ROUNDING = 1e-12


def t_test(fit: Fit, r_matrix: Any) -> "ContrastResults":
    """Test each row on its own. One that involves an undetermined parameter has an infinite error."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _read(fit, r_matrix)
    covariance = fit.covariance
    errors = np.sqrt(np.abs([row @ covariance.times(row) for row in matrix]))
    errors[matrix[:, covariance.undetermined].any(1)] = np.inf
    effect = matrix @ fit.estimate.theta
    with np.errstate(divide="ignore", invalid="ignore"):
        t = (effect - target) / errors
    return ContrastResults(effect=effect, t=t, sd=errors, df_denom=fit.df_inference)


def wald_test(fit: Fit, r_matrix: Any) -> "ContrastResults":
    """Test all rows together by F, leaving out what repeats other rows or what the data cannot tell."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _read(fit, r_matrix)
    covariance, errors = fit.covariance, np.pad(fit.errors, (0, matrix.shape[1] - len(fit.errors)))
    lost, theta = covariance.undetermined, fit.estimate.theta
    # In units of the standard errors, so that ranks do not depend on the units of the parameters.
    unit = np.where(np.isfinite(errors) & (errors > 0), errors, np.where(theta != 0, np.abs(theta), 1.0))
    rows, gap = _independent(matrix * unit, matrix @ theta - target, target)
    asked = len(rows)
    if matrix[:, lost].any():
        # As a variance grows without limit, only the combinations of rows that avoid it still count.
        left, values, _ = linalg.svd(rows[:, lost])
        avoiding = left[:, (values > _ROUNDING).sum() :].T
        rows, gap = avoiding @ rows * ~lost, avoiding @ gap
    rows = rows / unit
    values, vectors = np.linalg.eigh(rows @ np.reshape([covariance.times(r) for r in rows], rows.shape).T)
    kept = values > 1e-14 * values.max(initial=0.0)
    rank = int(kept.sum())
    if rank < asked:
        warnings.warn(
            f"The data can test only {rank} of the {asked} restrictions, and the others are left out. Look "
            "for parameters whose standard errors are infinite or zero.",
            QLPSplineWarning,
            stacklevel=3,
        )
    chi2, count = float(((gap @ vectors)[kept] ** 2 / values[kept]).sum()), rank or asked
    test = ContrastResults(F=chi2 / count, df_num=count, df_denom=fit.df_inference)
    if np.isinf(fit.df_inference):
        test.pvalue = np.asarray(special.chdtrc(count, chi2))  # SciPy's F has no infinite limit.
    return test


def _independent(matrix: Array, gap: Array, target: Array) -> tuple[Array, Array]:
    """The same hypothesis with orthonormal rows, and its Rθ − q."""
    size = np.abs(matrix).max(1)
    left, values, rows = linalg.svd(matrix / size[:, None], full_matrices=False)
    kept = values > _ROUNDING * values[0]
    left, target = left[:, kept], target / size
    if np.abs(target - left @ (target @ left)).max() > 1e-9 * np.abs(target).max():
        raise InputError("r_matrix: the restrictions contradict each other. Remove one.")
    return rows[kept], (gap / size) @ left / values[kept]


def _read(fit: Fit, given: Any) -> tuple[Array, Array]:
    """R and q."""
    labels = list(fit.design.labels)
    if isinstance(given, str):
        given = [given]
    if isinstance(given, list | tuple) and given and all(isinstance(text, str) for text in given):
        with np.errstate(all="ignore"):
            forms = np.array([form for text in given for form in _Parser(text, fit).hypotheses()])
        given = forms[:, :-1], -forms[:, -1]
    elif isinstance(given, Mapping):
        names = arguments.names(list(given), labels, "parameter", "r_matrix")
        given = np.array([np.array(labels) == name for name in names]), list(given.values())
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.iterable(given[0])
    matrix, target = given if is_pair else (given, None)
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and any(isinstance(name, str) for name in matrix.columns):
        arguments.names(matrix.columns, labels, "parameter", "r_matrix")
        if not matrix.columns.is_unique:
            raise InputError("r_matrix names a parameter twice. Give each one column.")
        matrix = matrix.reindex(columns=labels, fill_value=0.0)
    matrix, target = np.atleast_2d(_numbers(matrix)), _numbers(0.0 if target is None else target).ravel()
    if matrix.ndim != 2 or matrix.shape[1] != len(labels) or not matrix.size:
        raise InputError(
            f"r_matrix has shape {matrix.shape}. Give a row for each restriction, with a column for each of "
            f"the {len(labels)} parameters."
        )
    if len(target) not in (1, len(matrix)):
        raise InputError(
            f"r_matrix: q has {len(target)} values and R has {len(matrix)} rows. Give one a row."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise InputError("r_matrix holds an infinite or missing value. Give finite numbers.")
    if not (used := matrix.any(1)).all():
        raise InputError(f"r_matrix: restriction {used.argmin() + 1} involves no parameter. Remove it.")
    unnamed = len(fit.estimate.theta) - len(labels)
    return np.pad(matrix, ((0, 0), (0, unnamed))), np.broadcast_to(target, len(matrix))


def _numbers(given: Any) -> Array:
    try:
        if given is not None and not np.iscomplexobj(given):
            return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputTypeError('r_matrix must be text such as "a = b", a matrix R of real numbers, or (R, q).')


class _Parser:
    """Reads linear forms, each held as its coefficients followed by its constant."""

    def __init__(self, text: str, fit: Fit) -> None:
        self.text, self.at, self.spec = text, 0, fit.design.spec
        self.position = {label: k for k, label in enumerate(fit.design.labels)}
        # A label may hold any sign, as in k[a, b], so labels are matched whole, the longest first.
        self.lengths = sorted({len(label) for label in self.position}, reverse=True)

    def hypotheses(self) -> list[Array]:
        forms: list[Array] = []
        while True:
            sides = [self._sum(0)]
            while self._take("=", "=="):
                sides.append(self._sum(0))
            forms += list(-np.diff(sides, axis=0)) or sides
            if not self._take(","):
                break
        if self.at < len(self.text):
            raise self._error("expected +, -, *, /, = or a comma")
        return forms

    def _error(self, problem: str) -> InputError:
        return InputError(
            f"r_matrix: {problem} at character {self.at + 1} of {self.text[:200]!r}. Write equations that "
            'are linear in the parameters, as in "a = 2*b, c = 0.5".'
        )

    def _take(self, *signs: str) -> str:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        found = _SIGN.match(self.text, self.at)
        if not found or found[0] not in signs:
            return ""
        self.at = found.end()
        return found[0]

    def _sum(self, depth: int) -> Array:
        total = self._product(depth)
        while sign := self._take("+", "-"):
            total = total + self._product(depth) * (1 if sign == "+" else -1)
        return total

    def _product(self, depth: int) -> Array:
        left = self._factor(depth)
        while sign := self._take("*", "/"):
            right = self._factor(depth)
            if sign == "*" and not left[:-1].any():
                left, right = right, left
            if right[:-1].any():
                raise self._error("the hypothesis is not linear")
            if sign == "/" and right[-1] == 0:
                raise self._error("division by zero")
            left = left * right[-1] if sign == "*" else left / right[-1]
        return left

    def _factor(self, depth: int) -> Array:
        if depth > _DEEPEST:
            raise self._error(f"more than {_DEEPEST} levels of nesting")
        if sign := self._take("+", "-"):
            return self._factor(depth + 1) * (1 if sign == "+" else -1)
        form = np.zeros(len(self.position) + 1)
        if label := self._label():
            form[self.position[label]] = 1.0
        elif self._take("("):
            form = self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("expected )")
        elif number := _NUMBER.match(self.text, self.at):
            form[-1], self.at = float(number[0]), number.end()
        elif name := _NAME.match(self.text, self.at):
            form[self._quoted(name[0].strip("`"))], self.at = 1.0, name.end()
        else:
            raise self._error("expected a parameter or a number")
        return form

    def _label(self) -> str:
        for length in self.lengths:
            label, after = self.text[self.at : self.at + length], self.text[self.at + length :][:1]
            if label in self.position and not re.match(r"[\w.\[]", after) and not _NUMBER.fullmatch(label):
                self.at += len(label)
                return label
        return ""

    def _quoted(self, name: str) -> int:
        if name in self.position:
            return self.position[name]
        if name in self.spec.fixed:
            raise InputError(f"r_matrix: {name!r} is fixed, not estimated. Write its value instead.")
        if name in self.spec.varying:
            example = next(label for label in self.position if label.startswith(f"{name}["))
            raise InputError(f"r_matrix: {name!r} differs between groups. Name one, as in {example}.")
        raise unknown_name(name, "parameter", self.position, "r_matrix")
