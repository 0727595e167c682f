"""The [model] table: the response, the fixed effects and the form of each covariance."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator, model_validator

from remlbench.model.errors import InputError
from remlbench.model.schema import Spec, flat_labels

Numbers = float | list[float]
Matrix = float | list[float] | list[list[float]]

RESERVED_NAMES = ("residual", "phenotypic", "h2")
ADDITIVE, DOMINANCE = "additive", "dominance"
"""The relationships that a pedigree gives."""


class Variance(Spec):
    """A variance, or a standard deviation, that changes with time or another column.

    Args:
        form: `"polynomial"` (the default), `"log-polynomial"`, `"step"`, `"spline"` or
            `"trigonometric"`.
        degree: The degree of the polynomial or spline, or the number of harmonics.
        of: Whether the function gives the `"variance"` (the default) or the `"sd"`.
        over: The column on which it depends. The default is the time. For a step function without
            `breaks` it may hold text, and each level then has a variance of its own.
        breaks: The values at which a step function or a spline changes.
        period: The period of a trigonometric function.
        coefficients: Their starting or true values, as one list or a list for each trait. For
            levels that are text they may be a dict from each level to its value, or to a list with
            a value for each trait.
    """

    form: Literal["polynomial", "log-polynomial", "step", "spline", "trigonometric"] = "polynomial"
    degree: NonNegativeInt | None = None
    of: Literal["variance", "sd"] = "variance"
    over: str | None = None
    breaks: list[float] | None = None
    period: float | None = Field(default=None, gt=0)
    coefficients: list[float] | list[list[float]] | dict[str, Numbers] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.breaks is not None:
            if self.form not in ("step", "spline"):
                raise ValueError("'breaks' belongs to the forms 'step' and 'spline'")
            if sorted(set(self.breaks)) != self.breaks:
                raise ValueError("'breaks' must be strictly increasing")
        if self.period is not None and self.form != "trigonometric":
            raise ValueError("'period' belongs to the form 'trigonometric'")
        if self.degree is not None and self.form == "step":
            raise ValueError("a step function has 'breaks', not a 'degree'")
        if isinstance(self.coefficients, dict) and not self.by_level:
            raise ValueError("'coefficients' by level belong to the form 'step', without 'breaks'")
        return self

    @property
    def by_level(self) -> bool:
        """Whether each distinct value of the column has a variance of its own."""
        return self.form == "step" and self.breaks is None


class Term(Spec):
    """A random term or the residual.

    The values, from `covariance` to `tau`, are starting values in a model and true values in the
    truth of a study.

    Args:
        by: The column of levels, or a list of columns for correlated effects. The default is the
            subject. `"herd:year"` has a level for each combination of two columns.
        pedigree: Whether the levels are related through the pedigree.
        relationship: How else they are related: a name from the `relationships` of `Data`,
            `"dominance"`, or `"additive"`, which is the same as `pedigree=True`.
        traits: The traits on which the term acts. The default is all of them.
        effects: A formula such as `"1 + x"`, whose columns get random coefficients.
        basis: `"legendre"`, `"polynomial"` or `"bspline"` for a random regression, or `"times"` for
            an effect at each recorded time.
        order: The number of regression coefficients, or the order of ante-dependence.
        span: The lowest and highest time of a regression basis.
        structure: `"unstructured"` (the default), `"diagonal"` or `"factor"`.
        rank: The number of principal components or factors.
        correlation: The name of a correlation function, as `remlbench list` shows it.
        variance: A variance function, as a `Variance`.
        covariance: A matrix, a list of variances, or one variance for all the traits.
        loadings: The loadings of a factor structure, with a row for each trait.
        specific: The specific variances of a factor structure.
        theta: The rate of decay of the correlation function.
        rho: Its correlation parameter, or a list of them.
        kappa: Its shape parameter, or a list of them.
        tau: The share of the correlation that never decays. Giving it adds this parameter.
        hold: The names of the parameters that stay at their given values.
        qtl: In a truth, the number of loci whose effects make up the term.
        on_panel: Whether those loci are among the markers that the estimators see.
    """

    by: str | list[str] | None = None
    pedigree: bool = False
    relationship: str | None = None
    traits: list[str] | None = None
    effects: str | None = None
    basis: Literal["legendre", "polynomial", "bspline", "times"] | None = None
    order: PositiveInt | None = None
    span: tuple[float, float] | None = None
    structure: Literal["unstructured", "diagonal", "factor"] = "unstructured"
    rank: PositiveInt | None = None
    correlation: str | None = None
    variance: Variance | None = None
    covariance: Matrix | None = None
    loadings: list[float] | list[list[float]] | None = None
    specific: list[float] | None = None
    theta: float | None = None
    rho: Numbers | None = None
    kappa: Numbers | None = None
    tau: float | None = None
    hold: list[str] = []
    qtl: PositiveInt | None = None
    on_panel: bool = True

    @field_validator("traits", mode="before")
    @classmethod
    def _one_trait_or_several(cls, traits: Any) -> Any:
        return [traits] if isinstance(traits, str) else traits

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        regression = self.basis not in (None, "times")
        if self.basis and (self.correlation or self.variance):
            raise ValueError("give either a 'basis' or a 'correlation' and 'variance', not both")
        if self.pedigree and self.relationship not in (None, ADDITIVE):
            raise ValueError("give either pedigree = true or a 'relationship', not both")
        if self.qtl is not None and self.related in (None, DOMINANCE):
            raise ValueError("'qtl' are additive, and need pedigree = true or a 'relationship'")
        if self.qtl is None and not self.on_panel:
            raise ValueError("'on_panel' needs 'qtl'")
        if self.effects is not None and (self.basis or self.correlation or self.variance):
            raise ValueError("'effects' cannot go with a 'basis', 'correlation' or 'variance'")
        if self.traits is not None and not 0 < len(self.traits) == len(set(self.traits)):
            raise ValueError("'traits' must list one or more different traits")
        if regression and self.order is None:
            raise ValueError(f"basis '{self.basis}' needs an 'order', its number of coefficients")
        if self.order is not None and not regression and self.correlation not in ("ad", "sad"):
            raise ValueError("'order' needs a regression basis, or the correlation 'ad' or 'sad'")
        if self.span is not None and not (regression and self.span[0] < self.span[1]):
            raise ValueError("'span' is the [lowest, highest] time of a regression basis")
        if self.structure == "factor" and self.rank is None:
            raise ValueError("structure 'factor' needs a 'rank', its number of factors")
        if self.structure == "diagonal" and self.rank is not None:
            raise ValueError("a diagonal structure has no 'rank'")
        if self.structure != "factor" and (self.loadings or self.specific):
            raise ValueError("'loadings' and 'specific' belong to structure 'factor'")
        if self.correlation is None:
            for key in ("theta", "rho", "kappa", "tau"):
                if getattr(self, key) is not None:
                    raise ValueError(f"'{key}' needs a 'correlation'")
        if isinstance(self.by, list) and (not self.by or len(set(self.by)) < len(self.by)):
            raise ValueError("'by' must list one or more different columns")
        return self

    @property
    def related(self) -> str | None:
        """The name of its relationship, if it has one."""
        return ADDITIVE if self.pedigree else self.relationship

    def columns(self, subject: str) -> list[str]:
        """The columns that hold this term's levels."""
        return [self.by or subject] if not isinstance(self.by, list) else self.by

    def acts_on(self, trait: str) -> bool:
        return self.traits is None or trait in self.traits

    def among(self, traits: Sequence[str]) -> "Term | None":
        """The form of this term in a model of these traits, or None if it acts on none of them."""
        if self.traits is None:
            return self.form()
        kept = [trait for trait in traits if trait in self.traits]
        return self.form().model_copy(update={"traits": kept}) if kept else None

    def form(self) -> "Term":
        """The same term without its values, as a model that must not see the truth."""
        variance = self.variance
        if variance is not None and variance.coefficients is not None:
            variance = variance.model_copy(
                update={"degree": implied_degree(variance), "coefficients": None}
            )
        values = dict.fromkeys(("covariance", "loadings", "specific", "theta", "rho", "kappa"))
        # Giving tau is what adds the constant share, so it stays, at a neutral start.
        tau = None if self.tau is None else 0.25
        update: dict[str, Any] = {**values, "tau": tau, "variance": variance, "hold": []}
        return self.without_qtl().model_copy(update=update)

    def without_qtl(self) -> "Term":
        return self.model_copy(update={"qtl": None, "on_panel": True}) if self.qtl else self


def crossed_columns(by: str, exists: Callable[[str], bool]) -> list[str]:
    """The columns of `herd:year`. A column of that very name comes first."""
    parts = [part.strip() for part in by.split(":")]
    return [by] if len(parts) == 1 or not all(parts) or exists(by) else list(dict.fromkeys(parts))


def implied_degree(variance: Variance) -> int | None:
    """The degree as given, or as the number of coefficients implies it."""
    given = variance.coefficients
    if variance.degree is not None or not isinstance(given, list) or not given:
        return variance.degree
    if variance.form == "step":
        return None
    count = len(given[0]) if isinstance(given[0], list) else len(given)
    if variance.form == "trigonometric":
        return (count - 1) // 2
    return max(count - 1 - len(variance.breaks or []), 0)


class Model(Spec):
    """The [model] table: what is fitted to the records.

    Args:
        response: The column of the trait, or a list of columns. The default is `"y"`.
        fixed: A formula for all the traits, or a dict from traits to formulas. The default is an
            intercept.
        weights: A column by which each record's residual variance is divided.
        report_at: The times at which covariances are reported.
        groups: Whether the data's genetic groups, if they have any, are among the fixed effects.
        random: A dict from names to random terms, each a `Term`.
        residual: The residual, a `Term` without `by`, a relationship, `traits` or `effects`.
        hold: A dict from labels to the values at which they are held, such as `{"h2": 0.3}`.

    Attributes:
        traits: The response as a list, even if there is one trait.
    """

    response: str | list[str] = "y"
    fixed: str | dict[str, str] = "1"
    weights: str | None = None
    report_at: list[float] | None = Field(default=None, min_length=1)
    groups: bool = True
    random: dict[str, Term] = {}
    residual: Term = Term()
    hold: dict[str, float] = {}

    _flat_labels = field_validator("hold", mode="before")(flat_labels)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.traits or len(set(self.traits)) < len(self.traits):
            raise ValueError("'response' must name one or more different columns")
        for name in self.random:
            if name in RESERVED_NAMES or not name or set(name) & set(".[],"):
                raise ValueError(
                    f"a random term cannot be called '{name}': labels reserve "
                    f"{', '.join(RESERVED_NAMES)} and the characters . [ ] ,"
                )
        if self.residual.by is not None or self.residual.related:
            raise ValueError("the residual takes neither 'by' nor 'pedigree' nor 'relationship'")
        if self.residual.traits is not None:
            raise ValueError("every trait has a residual, so the residual takes no 'traits'")
        if self.residual.effects is not None:
            raise ValueError(
                "the residual takes no 'effects'. To let it vary with a column, write "
                'variance = { form = "step", over = "COLUMN" }, or choose another form'
            )
        return self

    @property
    def traits(self) -> list[str]:
        return [self.response] if isinstance(self.response, str) else self.response

    @property
    def terms(self) -> dict[str, Term]:
        """The random terms, then the residual."""
        return {**self.random, "residual": self.residual}

    @property
    def genetic(self) -> str | None:
        """The term called genetic, else the first additive one, else the first random term."""
        if "genetic" in self.random:
            return "genetic"
        related = [k for k, term in self.random.items() if term.related not in (None, DOMINANCE)]
        return next(iter(related or self.random), None)

    def reduced(self, rank: int) -> "Model":
        """This model with the genetic structure replaced by its `rank` leading components."""
        if self.genetic is None:
            raise InputError("'rank' needs a random term to reduce, and the model has none")
        old = self.random[self.genetic]
        process = old.correlation is not None or old.variance is not None
        new = Term(
            by=old.by,
            pedigree=old.pedigree,
            relationship=old.relationship,
            traits=old.traits,
            effects=old.effects,
            basis="times" if process else old.basis,
            order=None if process else old.order,
            span=old.span,
            rank=rank,
            covariance=None if process else old.covariance,
        )
        return self.model_copy(update={"random": {**self.random, self.genetic: new}})
