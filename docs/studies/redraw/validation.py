"""The README's study, exact theory, and selection."""

import numpy as np
from parts import dots, estimators, legend, measure, panels, scenarios, shown
from scipy import stats

from remlbench import reports
from remlbench.reports.plots.panels import TRUTH, colour

PROGENY = 10


def sires(results, summary):
    return reports.plot_distributions(results, parameters=["genetic", "h2"]), {}


class HalfSibs:
    """Theory for balanced families: the mean squares are independent scaled chi-squares."""

    def __init__(self, h2, sires):
        self.h2, self.df = h2, np.array([sires - 1, sires * (PROGENY - 1)])
        within = 1 - h2 / 4
        self.expected = np.array([within + PROGENY * h2 / 4, within])
        self.between, self.within = map(
            stats.gamma, self.df / 2, [0, 0], 2 * self.expected / self.df
        )
        self.variance = (4 / PROGENY) ** 2 * (2 * self.expected**2 / self.df).sum()
        self.negative = stats.f.cdf(self.expected[1] / self.expected[0], *self.df)

    def density(self, x):
        """Of the ANOVA estimate, 4 (B − W) / n."""
        W = self.within.ppf((np.arange(500) + 0.5) / 500)
        return self.between.pdf(W + x[:, None] * PROGENY / 4).mean(axis=1) * PROGENY / 4

    def reml_bias(self):
        """REML is the ANOVA estimate held to 0 ≤ h² ≤ 1; h² is 1 where B / W = 1 + n / 3."""
        B = self.between.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
        W = self.within.ppf((np.arange(200) + 0.5) / 200)
        most = 1 + PROGENY / 3
        pooled = (self.df[0] * B / most + self.df[1] * W) / self.df.sum()
        estimate = np.where(most * W < B, 4 / 3 * pooled, np.maximum(4 * (B - W) / PROGENY, 0))
        return estimate.mean() - self.h2


def exact_theory(results, summary):
    figure, row = panels(4, height=2.3)
    rows = [["Scenario", "Quantity", "Exact", "Simulated", "Errors apart"]]
    for i, (axes, name) in enumerate(zip(row, scenarios(results), strict=True)):
        at = {"scenario": i, "parameter": "genetic"}
        theory = HalfSibs(float(results["truth"].sel(at)), int(results["design.pedigree.sires"][i]))
        anova, reml = (results["estimate"].sel(estimator=e, **at) for e in ("variogram", "auto"))
        axes.hist(anova, 40, density=True, color=colour(0), label="variogram, simulated")
        x = np.linspace(*axes.get_xlim(), 200)
        axes.plot(x, theory.density(x), label="exact density", **TRUTH)
        axes.set(title=name, xlabel="Genetic variance", yticks=[])

        zero = float((reml < 1e-9).mean())
        spread = np.sqrt(theory.negative * (1 - theory.negative) / reml.size)
        comparisons = {
            "variogram: bias": (0, measure(summary, "bias", estimator="variogram", **at)),
            "variogram: variance": (
                theory.variance,
                measure(summary, "variance", estimator="variogram", **at),
            ),
            "REML: share at zero": (theory.negative, (zero, spread)),
            "REML: bias": (theory.reml_bias(), measure(summary, "bias", estimator="auto", **at)),
        }
        for quantity, (exact, (value, error)) in comparisons.items():
            apart = f"{abs(value - exact) / error:.1f}"
            rows.append(
                [name, quantity, f"{exact:z.4f}".replace("-", "−"), shown((value, error), 4), apart]
            )
    legend(figure, row[0])
    return figure, {"theory": rows}


def selection(results, summary):
    names = estimators(results)
    labels = ["genetic[early,early]", "genetic[early,late]", "genetic[late,late]"]
    figure, row = panels(3, height=2.5, sharex=True, sharey=True)
    for axes, label in zip(row, labels, strict=True):
        series = {
            e: measure(summary, "relative_bias", 100, estimator=e, parameter=label) for e in names
        }
        dots(axes, scenarios(results), series)
        axes.set(title=label, xlabel="Bias, %")
        axes.axvline(0, **TRUTH)
    legend(figure, row[0])
    rows = [["Scenario", "Estimator", "Early variance", "Covariance", "Late variance"]]
    for i, scenario in enumerate(scenarios(results)):
        for name in names:
            at = {"scenario": i, "estimator": name}
            cells = [
                shown(measure(summary, "relative_bias", 100, parameter=p, **at), 1) for p in labels
            ]
            rows.append([scenario, name, *cells])
    return figure, {"selection": rows}
